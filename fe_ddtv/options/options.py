"""The options of a solver, read from a dictionary and the command line."""

import os
import re
import shlex
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..parallel.arguments import is_key, parse_arguments
from ..parallel.petsc import running_petsc
from .database import COMMON_KEYS, PetscOptions, goes_to_petsc
from .declarations import OPTIONS, Option, flag_file_or_callable
from .parsing import flag, flag_or_file, suggestion

_arguments: ContextVar[Sequence[str] | None] = ContextVar("arguments", default=None)


@contextmanager
def command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Make the solvers created in the block read these arguments in place of the program's."""
    token = _arguments.set(list(arguments))
    try:
        yield
    finally:
        _arguments.reset(token)


def split_arguments(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the PETSc-style options of a command line, with their values, and all the rest."""
    ours: list[str] = []
    rest: list[str] = []
    key = None
    for word in arguments:
        if is_key(word):
            key = word
            ours.append(word)
            continue
        (ours if key and not word.startswith("--") and _takes(key, word) else rest).append(word)
        key = None
    return ours, rest


def _takes(key: str, word: str) -> bool:
    """Tell whether `word` is the value of `key`, and not a file name after a flag."""
    option = OPTIONS.get(key.rpartition("ddtv_")[2]) if "ddtv_" in key else None
    if option is not None:
        is_flag = option.parse in (flag, flag_or_file, flag_file_or_callable)
    else:
        is_flag = bool(re.search(r"(^-help|citations|options_left|view|monitor\w*|reason)$", key))
    return not is_flag or bool(re.fullmatch(r"(?i)true|false|yes|no|on|off|0|1|(ascii)?:.*", word))


def _words() -> Iterator[str]:
    """Yield the PETSc-style words of the command line, which is not looked at until then."""
    arguments = _arguments.get()
    yield from split_arguments(sys.argv[1:])[0] if arguments is None else arguments


def _from_command_line(words: Iterable[str]) -> dict[str, str | None]:
    """Return the options of the command line and the environment."""
    if _arguments.get() is None and (PETSc := running_petsc()) is not None:
        return {key: value or None for key, value in PETSc.Options().getAll().items()}
    return parse_arguments([*shlex.split(os.environ.get("PETSC_OPTIONS", "")), "--", *words])


def _flattened(parameters: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in parameters.items():
        name = f"{prefix}{key}"
        nested = isinstance(value, Mapping)
        flat |= _flattened(value, name.removesuffix("_") + "_") if nested else {name: value}
    return flat


def _checked(option: Option) -> Option:
    """Return a class's own option, with `bool` as the parser of a flag."""
    if not isinstance(option, Option):
        raise TypeError(f"declared_options must hold fe_ddtv.Option, not {type(option).__name__}")
    if option.name in OPTIONS or not re.fullmatch(r"(?!ddtv_)[a-z]\w*", option.name):
        raise ValueError(f"an option needs a new name, without ddtv_, and not {option.name!r}")
    return option._replace(parse=flag) if option.parse is bool else option


class Options:
    """The options of one solver: ``options["rtol"]`` is the parsed value of ``ddtv_rtol``.

    Parameters
    ----------
    parameters
        ``solver_parameters``, flat or nested.
    prefix
        What precedes ``ddtv_`` on the command line, which wins over `parameters`. With None the
        command line, the environment and PETSc's database are not read.
    keywords
        Options that came as keyword arguments, and replace those in `parameters`.
    declared_by
        Returns the options that are declared by the classes that some options choose.

    Attributes
    ----------
    declared
        The built-in options and those.
    callbacks
        The functions given for ``ddtv_monitor``, which a flag on the command line leaves in force.
    flags
        The options of the whole program, such as ``-help``.
    consulted
        The options that have been looked up, with the values last used.
    petsc
        The options that go to PETSc's own solvers.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any] | None = None,
        prefix: str | None = "",
        keywords: Mapping[str, Any] | None = None,
        declared_by: Callable[[Mapping[str, Any]], Iterable[Option]] = lambda given: (),
    ) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"solver_parameters must be a dict, not {type(parameters).__name__}")
        self.prefix = f"{prefix.removesuffix('_')}_" if prefix else ""
        given = _flattened(parameters or {}) | dict(keywords or {})
        self.callbacks = [given.pop("ddtv_monitor")] if callable(given.get("ddtv_monitor")) else []
        # PETSc starts only once, so it gets the command line even from a solver without a prefix.
        words: Any = _words() if prefix is None else list(_words())
        found = {} if prefix is None else _from_command_line(words)
        self.flags = {key: value for key, value in found.items() if "ddtv_" not in key}
        start = f"{self.prefix}ddtv_"
        self._typed = {key for key in found if key.startswith(start)}
        typed = {key.removeprefix(self.prefix): found[key] for key in self._typed}
        # The options of a class that the command line replaces stay known, and only go unused.
        own = [*(declared_by(given) if typed else ()), *declared_by(given := given | typed)]
        self.declared = OPTIONS | {option.name: _checked(option) for option in own}
        self._given: dict[str, Any] = {}
        self._defaults: dict[str, Any] = {}
        self.consulted: dict[str, Any] = {}
        self.petsc = PetscOptions(None if prefix is None else self.prefix, words)
        weakref.finalize(self, self.petsc.release, True)
        for key, value in given.items():
            self._take(key, value)

    def _take(self, key: str, value: Any) -> None:
        option = self.declared.get(key.removeprefix("ddtv_")) if key.startswith("ddtv_") else None
        try:
            if option is not None:
                self._given[option.name] = option.parse(value)
                return
            if goes_to_petsc(key):
                self.petsc.add(key, value)
                return
        except (TypeError, ValueError) as error:
            raise ValueError(f"bad value {value!r} for {key}: {error}") from None
        known = [*(f"ddtv_{name}" for name in self.declared), *COMMON_KEYS]
        raise ValueError(f"unknown option {key!r}{suggestion(key, known)}")

    def __getitem__(self, name: str) -> Any:
        return self.get(name, None)

    def get(self, name: str, default: Any) -> Any:
        """Return an option's value, or `default` if it is left to the method."""
        value = self._given.get(name, self._defaults.get(name, self.declared[name].default))
        self.consulted[name] = value = default if value is None else value
        return value

    def set_default(self, name: str, value: Any) -> Any:
        """Replace an option's declared default, and return the option's value."""
        self._defaults[name] = value
        return self[name]

    @contextmanager
    def replaced(self, **values: Any) -> Iterator[None]:
        """Give some options other values within the block; `monitor` also mutes the callbacks."""
        given, callbacks, consulted = self._given, self.callbacks, dict(self.consulted)
        self._given, self.callbacks = given | values, [] if "monitor" in values else callbacks
        try:
            yield
        finally:
            self._given, self.callbacks = given, callbacks
            self.consulted = {k: v for k, v in self.consulted.items() if k not in values}
            self.consulted |= {k: v for k, v in consulted.items() if k in values}

    @property
    def are_usual(self) -> bool:
        """Whether they ask for nothing but the default method, a gap and a number of threads."""
        own = {k for k, v in self._given.items() if (k, v) != ("type", "auto")}
        return own <= {"rtol", "threads"} and not self.callbacks

    @property
    def stops_on_gap(self) -> bool:
        """Whether the stopping test is the gap."""
        return self["stop"] == "gap"

    def additive(self, default: bool) -> bool:
        """Tell whether ``ddtv_sweep`` is additive."""
        return self.get("sweep", "additive" if default else "multiplicative") == "additive"

    def unused(self) -> list[str]:
        """Return the keys that were given and never looked up, by us or by PETSc."""
        ours = [f"ddtv_{name}" for name in self._given if name not in self.consulted]
        return [*ours, *self.petsc.unused()]

    def mark_used(self) -> None:
        """Tell PETSc which options have been looked up, for ``-options_left``."""
        if (PETSc := running_petsc()) is not None:
            for key in self._typed & {f"{self.prefix}ddtv_{name}" for name in self.consulted}:
                PETSc.Options().hasName(key)
