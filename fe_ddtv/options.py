"""Every option, declared once, and read from a dictionary and the command line."""

from __future__ import annotations

import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from .parallel import running_petsc
from .parsing import choice, counts, flag, integer, name_or_class, number, or_callable, suggestion


class Option(NamedTuple):
    """An option's name after ``ddtv_``, its parser, its default (None: see the help), and help."""

    name: str
    parse: Callable[[Any], Any]
    default: Any
    help: str


_flag_or_callable = or_callable(flag)

OPTIONS = {
    option.name: option
    for option in [
        Option("type", name_or_class, "auto", "the method, or package.Class"),
        Option(
            "subdomains",
            counts,
            None,
            "subdomains per axis (4,4) or in total (16); by default each is about 256 pixels wide",
        ),
        Option("overlap", integer(0), None, "pixels by which each subdomain grows on every side"),
        Option(
            "sweep",
            choice("additive", "multiplicative"),
            None,
            "solve on all subdomains at once, or on one colour after another",
        ),
        Option(
            "relaxation", number(above=0), None, "the share omega of a correction that is taken"
        ),
        Option("accelerate", flag, None, "add momentum with restarts to additive dual_schwarz"),
        Option("coarse", flag, None, "whether two_level and auto use coarser grids"),
        Option("step", number(above=0), None, "the step size tau of a substructuring method"),
        Option(
            "stop",
            or_callable(choice("gap", "change", "none")),
            "gap",
            "stop on the duality gap, on the relative change of u, or only at max_it",
        ),
        Option("rtol", number(least=0), 1e-4, "the tolerance of the stopping test"),
        Option(
            "max_it",
            integer(0),
            None,
            "the most iterations; by default 10000 with local solves and 200000 without",
        ),
        Option(
            "check_every",
            integer(1),
            None,
            "iterations between gap checks; by default 1, or a prediction for cheap iterations",
        ),
        Option("sub_type", name_or_class, None, "the local solver, or package.Class"),
        Option(
            "sub_rtol",
            number(least=0),
            None,
            "a fixed gap for local solves; by default it follows the outer gap",
        ),
        Option("sub_max_it", integer(1), None, "the most iterations of one local solve"),
        Option(
            "flatten",
            flag,
            None,
            "also try u averaged over its flat regions; on for auto and substructuring",
        ),
        Option(
            "precision",
            choice("auto", "single", "double"),
            "auto",
            "the precision of the iterates; the gap is always summed in double",
        ),
        Option("threads", integer(1), None, "by default all usable cores, or 1 per rank under MPI"),
        Option("monitor", _flag_or_callable, False, "print a line at each check"),
        Option("converged_reason", flag, False, "print why the solve ended"),
        Option("error_if_not_converged", flag, False, "raise an error in place of the warning"),
    ]
}

_arguments: ContextVar[Sequence[str] | None] = ContextVar("arguments", default=None)


@contextmanager
def command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Make the solvers created in the block read these arguments in place of the program's."""
    token = _arguments.set(list(arguments))
    try:
        yield
    finally:
        _arguments.reset(token)


def _is_key(word: str) -> bool:
    return re.match(r"-[A-Za-z]\w", word) is not None and word.lower() not in ("-inf", "-nan")


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the PETSc-style options of a command line, with their values, and all the rest."""
    ours: list[str] = []
    rest: list[str] = []
    key = None
    for word in arguments:
        if _is_key(word):
            key = word
            ours.append(word)
            continue
        (ours if key and not word.startswith("--") and _takes(key, word) else rest).append(word)
        key = None
    return ours, rest


def _takes(key: str, word: str) -> bool:
    """Tell whether `word` is the value of `key`, and not a file name after a flag."""
    option = OPTIONS.get(key.removeprefix("-ddtv_"))
    if option is not None:
        is_flag = option.parse in (flag, _flag_or_callable)
    else:
        is_flag = (
            re.search(r"(^-help|citations|options_left|view|monitor\w*|reason)$", key) is not None
        )
    return (
        not is_flag
        or re.fullmatch(r"(?i)true|false|yes|no|on|off|0|1|(ascii)?:.*", word) is not None
    )


def parse_arguments(words: Sequence[str]) -> dict[str, str | None]:
    """Read ``-key [value]`` pairs, and the files that ``-options_file`` names, as PETSc does."""
    found: dict[str, str | None] = {}
    for k, word in enumerate(words):
        if not _is_key(word):
            continue
        following = words[k + 1] if k + 1 < len(words) else "--"
        value = None if _is_key(following) or following.startswith("--") else following
        if word == "-options_file":
            if value is None:
                raise ValueError("-options_file needs a file name")
            with open(value, encoding="utf-8-sig") as file:
                found |= parse_arguments(shlex.split(file.read(), comments=True))
        else:
            found[word[1:]] = value
    return found


def _from_command_line(prefix: str) -> dict[str, Any]:
    start, arguments, PETSc = f"{prefix}ddtv_", _arguments.get(), running_petsc()
    if arguments is None and PETSc is not None:
        database = PETSc.Options()
        found = {key: value or None for key, value in database.getAll().items()}
        for name in OPTIONS:
            database.hasName(start + name)  # marks it as used, for -options_left
    else:
        words = split_arguments(sys.argv[1:])[0] if arguments is None else arguments
        found = parse_arguments([*shlex.split(os.environ.get("PETSC_OPTIONS", "")), "--", *words])
    return {
        key.removeprefix(prefix): value for key, value in found.items() if key.startswith(start)
    }


def _flattened(parameters: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in parameters.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping)
        flat |= _flattened(value, name.removesuffix("_") + "_") if nested else {name: value}
    return flat


class Options:
    """The options of one solver: ``options["rtol"]`` is the parsed value of ``ddtv_rtol``.

    Parameters
    ----------
    parameters
        ``solver_parameters``, flat or nested.
    prefix
        What precedes ``ddtv_`` on the command line, which wins over `parameters`.
    keywords
        Options that came as keyword arguments, and replace those in `parameters`.

    Attributes
    ----------
    callbacks
        The functions given for ``ddtv_monitor``, which a flag on the command line leaves in force.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any] | None = None,
        prefix: str | None = "",
        keywords: Mapping[str, Any] | None = None,
    ) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"solver_parameters must be a dict, not {type(parameters).__name__}")
        self.prefix = f"{prefix.removesuffix('_')}_" if prefix else ""
        given = _flattened(parameters or {}) | dict(keywords or {})
        self.callbacks = [given.pop("ddtv_monitor")] if callable(given.get("ddtv_monitor")) else []
        given |= _from_command_line(self.prefix)
        self._values = {name: option.default for name, option in OPTIONS.items()}
        for key, value in given.items():
            option = OPTIONS.get(key.removeprefix("ddtv_")) if key.startswith("ddtv_") else None
            if option is None:
                known = (f"ddtv_{name}" for name in OPTIONS)
                raise ValueError(f"unknown option {key!r}{suggestion(key, known)}")
            try:
                self._values[option.name] = option.parse(value)
            except ValueError as error:
                raise ValueError(f"bad value {value!r} for {key}: {error}") from None

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def get(self, name: str, default: Any) -> Any:
        """Return an option's value, or `default` if it is left to the method."""
        return default if self._values[name] is None else self._values[name]
