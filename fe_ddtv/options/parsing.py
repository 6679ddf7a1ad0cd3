"""Parsers for option values, which come as Python objects or as text.

Each returns the value, or raises a ValueError that says what was expected.
"""

import difflib
import importlib
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from functools import wraps

Parser = Callable[[object], object]

_TRUE = ("none", "", "true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")
_BYTES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return "; did you mean ...?" with the nearest of `known`, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=cutoff)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


def flag(value: object) -> bool:
    """Parse a truth value; as in PETSc, a key without a value (None) is true."""
    word = str(value).lower()
    if word not in _TRUE + _FALSE:
        raise ValueError("expected true or false")
    return word in _TRUE


def flag_or_file(value: object) -> bool | str:
    """Parse a truth value, or PETSc's ``[ascii]:[name[:format[:append]]]``."""
    if not isinstance(value, str) or not re.match(r"(ascii)?:|ascii$", value):
        try:
            return flag(value)
        except ValueError:
            raise ValueError("expected true, false, or a colon and a file name") from None
    _, _, destination = value.partition(":")
    file_name, _, _ = destination.partition(":")
    return True if file_name in ("", "stdout") else value


def _real(value: object) -> float:
    """Return a value as a float, or NaN if it is not a number."""
    if isinstance(value, bool):
        return math.nan
    try:
        return float(value)  # type: ignore[arg-type]
    except TypeError, ValueError:
        return math.nan


def number(least: float = -math.inf, above: float = -math.inf) -> Callable[[object], float]:
    """Return a parser of finite numbers that are at least `least` and more than `above`."""

    def parse(value: object) -> float:
        real = _real(value)
        if not (math.isfinite(real) and real >= least and real > above):
            limit = f"above {above}" if above > least else f"of at least {least}"
            raise ValueError(f"expected a finite number {limit}")
        return real

    return parse


def integer(least: int) -> Callable[[object], int]:
    """Return a parser of whole numbers of at least `least`."""

    def parse(value: object) -> int:
        real = _real(value)
        if not (real.is_integer() and real >= least):
            raise ValueError(f"expected a whole number of at least {least}")
        return int(real)

    return parse


def byte_count(value: object) -> int:
    """Parse a size: bytes, or a number with K, M, G or T for a power of 1024."""
    found = re.fullmatch(r"(?i)\s*(.*?)\s*([kmgt]?)(?:i?b)?\s*", str(value))
    size = math.nan
    if found:
        amount, unit = found.groups()
        size = _real(amount) * _BYTES[unit.lower()]
    if not 1 <= size < math.inf:
        raise ValueError("expected a size, such as 500M or 2G")
    return int(size)


def folder(value: object) -> str:
    """Parse the name of a folder."""
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ValueError("expected the name of a folder")
    return os.fspath(value)


def counts(value: object) -> int | tuple[int, ...]:
    """Parse one count, or several: ``(4, 4)``, ``"4,4"`` or ``"4x4"``."""
    parts = re.split(r"\s*[,x]\s*", value.strip("() ,")) if isinstance(value, str) else value
    if not isinstance(parts, Iterable) or getattr(parts, "ndim", 1) == 0:
        return integer(1)(parts)
    parsed = tuple(map(integer(1), parts))
    return parsed[0] if len(parsed) == 1 else parsed


def choice(*names: str) -> Callable[[object], str]:
    """Return a parser of one of `names`."""

    def parse(value: object) -> str:
        if not isinstance(value, str) or value not in names:
            raise ValueError(f"expected one of {', '.join(names)}{suggestion(str(value), names)}")
        return value

    # -help lists them.
    parse.names = names  # type: ignore[attr-defined]
    return parse


def or_callable(parse: Parser) -> Parser:
    """Return a parser that lets functions through."""
    return wraps(parse)(lambda value: value if callable(value) else parse(value))


def name_or_class(value: object) -> str | type:
    """Parse what `load_class` takes."""
    if not isinstance(value, str | type):
        raise ValueError("expected a name or a class")
    return value


def class_paths(package: str, modules: str) -> dict[str, str]:
    """Return by name the path of each module's class: ``two_level`` holds ``TwoLevel``."""
    paths = {}
    for module in modules.split():
        name = module.rpartition(".")[2]
        class_name = name.title().replace("_", "")
        paths[name] = f"{package}.{module}.{class_name}"
    return paths


def load_class(name: str | type, registry: Mapping[str, str], base: type, key: str) -> type:
    """Return the subclass of `base` that option `key` names.

    `name` is the class itself, its dotted path, or a key of `registry`, which maps to paths.
    """
    found: object = name
    if isinstance(name, str):
        module, _, attribute = registry.get(name, name).rpartition(".")
        if not module:
            raise ValueError(
                f"unknown {key} {name!r}: expected package.Class or one of "
                f"{', '.join(registry)}{suggestion(name, registry)}"
            )
        try:
            found = getattr(importlib.import_module(module), attribute)
        except (ModuleNotFoundError, AttributeError) as error:
            if name in registry:
                raise
            raise ValueError(f"cannot load {key} {name!r}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise TypeError(f"{key} {name!r} is not a subclass of fe_ddtv.{base.__name__}")
    return found


def chosen[T](argument: str, value: object, meanings: Mapping[str, T]) -> T:
    """Return what the `value` of a keyword `argument` means."""
    try:
        return meanings[choice(*meanings)(value)]
    except ValueError as error:
        raise ValueError(f"bad value {value!r} for {argument}: {error}") from None
