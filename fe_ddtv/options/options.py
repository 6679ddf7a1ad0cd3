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
        if key is not None and not word.startswith("--") and _takes(key, word):
            ours.append(word)
        else:
            rest.append(word)
        key = None
    return ours, rest


def _takes(key: str, word: str) -> bool:
    """Tell whether `word` is the value of `key`, and not a file name after a flag."""
    option = OPTIONS.get(key.rpartition("ddtv_")[2]) if "ddtv_" in key else None
    if option is not None:
        is_flag = option.parse in (flag, flag_or_file, flag_file_or_callable)
    else:
        is_flag = bool(re.search(r"(^-help|citations|options_left|view|monitor\w*|reason)$", key))
    if not is_flag:
        return True
    return re.fullmatch(r"(?i)true|false|yes|no|on|off|0|1|(ascii)?:.*", word) is not None


def _words() -> Iterator[str]:
    """Yield the PETSc-style words of the command line, which is read only when they are needed."""
    arguments = _arguments.get()
    if arguments is None:
        arguments, _ = split_arguments(sys.argv[1:])
    yield from arguments


def _from_command_line(words: Sequence[str]) -> dict[str, str | None]:
    """Return the options of the command line and the environment."""
    if _arguments.get() is None and (PETSc := running_petsc()) is not None:
        return {key: value or None for key, value in PETSc.Options().getAll().items()}
    environment = os.environ.get("PETSC_OPTIONS", "")
    if not environment and not words:
        return {}
    return parse_arguments([*shlex.split(environment), "--", *words])


def _flattened(parameters: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """Join the keys of nested dictionaries with underscores, as Firedrake does."""
    flat: dict[str, object] = {}
    for key, value in parameters.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            flat |= _flattened(value, name.removesuffix("_") + "_")
        else:
            flat[name] = value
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
        Takes the given keys and values, and returns the options of the classes that they choose.

    Attributes
    ----------
    declared
        The built-in options, and the options from `declared_by`.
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
        parameters: Mapping[str, object] | None = None,
        prefix: str | None = "",
        keywords: Mapping[str, object] | None = None,
        declared_by: Callable[[Mapping[str, object]], Iterable[Option]] = lambda given: (),
    ) -> None:
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(f"solver_parameters must be a dict, not {type(parameters).__name__}")
        self.prefix = f"{prefix.removesuffix('_')}_" if prefix else ""
        given = _flattened(parameters or {}) | dict(keywords or {})
        self.callbacks: list[Callable[..., object]] = []
        monitor = given.get("ddtv_monitor")
        if callable(monitor):
            self.callbacks.append(monitor)
            del given["ddtv_monitor"]

        if prefix is None:
            found = {}
            # PETSc starts only once, so even a solver without a prefix gives it the command line.
            self.petsc = PetscOptions(None, _words())
        else:
            words = list(_words())
            found = _from_command_line(words)
            self.petsc = PetscOptions(self.prefix, words)
        weakref.finalize(self, self.petsc.release, True)
        self.flags = {key: value for key, value in found.items() if "ddtv_" not in key}
        start = f"{self.prefix}ddtv_"
        self._command_line_keys = {key for key in found if key.startswith(start)}

        own: list[Option] = []
        if self._command_line_keys:
            # The options of a class that the command line replaces stay known, and only go unused.
            own += declared_by(given)
            given |= {key.removeprefix(self.prefix): found[key] for key in self._command_line_keys}
        own += declared_by(given)
        self.declared = OPTIONS | {option.name: _checked(option) for option in own}

        self._given: dict[str, object] = {}
        self._defaults: dict[str, object] = {}
        self.consulted: dict[str, object] = {}
        for key, value in given.items():
            self._take(key, value)

    def _take(self, key: str, value: object) -> None:
        """Parse one of our options, or keep one of PETSc's, or refuse the key."""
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

    def get(self, name: str, default: object) -> Any:
        """Return an option's value, or `default` if it is left to the method."""
        if name in self._given:
            value = self._given[name]
        else:
            value = self._defaults.get(name, self.declared[name].default)
        if value is None:
            value = default
        self.consulted[name] = value
        return value

    def set_default(self, name: str, value: object) -> Any:
        """Replace an option's declared default, and return the option's value."""
        self._defaults[name] = value
        return self[name]

    @contextmanager
    def replaced(self, **values: object) -> Iterator[None]:
        """Give some options other values within the block; `monitor` also mutes the callbacks."""
        given = self._given
        callbacks = self.callbacks
        consulted = {name: value for name, value in self.consulted.items() if name in values}
        self._given = given | values
        if "monitor" in values:
            self.callbacks = []
        try:
            yield
        finally:
            self._given = given
            self.callbacks = callbacks
            # The temporary values must not appear in -ddtv_view, or count as a use of the user's.
            others = {name: value for name, value in self.consulted.items() if name not in values}
            self.consulted = others | consulted

    @property
    def are_usual(self) -> bool:
        """Whether the options set nothing but the default method, a gap and a number of threads."""
        changed = {name for name, value in self._given.items() if (name, value) != ("type", "auto")}
        return changed <= {"rtol", "threads"} and not self.callbacks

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
        if self._command_line_keys and (PETSc := running_petsc()) is not None:
            used = {f"{self.prefix}ddtv_{name}" for name in self.consulted}
            for key in self._command_line_keys & used:
                PETSc.Options().hasName(key)
