"""Parsers for option values, which come as Python objects or as text.

Each returns the value, or raises a ValueError that says what was expected.
"""

from __future__ import annotations

import codecs
import difflib
import importlib
import math
import re
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import wraps
from itertools import pairwise
from typing import Any

Parser = Callable[[Any], Any]


def suggestion(word: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Return "; did you mean ...?" with the nearest of `known`, or nothing if none is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=cutoff)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


def flag(value: Any) -> bool:
    """Parse a truth value; as in PETSc, a key without a value (None) is true."""
    word = str(value).lower()
    if word not in ("none", "", "true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("expected true or false")
    return word not in ("false", "no", "off", "0")


def _real(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        return math.nan


def number(least: float = -math.inf, above: float = -math.inf) -> Parser:
    """Return a parser of finite numbers that are at least `least` and more than `above`."""

    def parse(value: Any) -> float:
        real = _real(value)
        if not (math.isfinite(real) and real >= least and real > above):
            limit = f"above {above}" if above > least else f"of at least {least}"
            raise ValueError(f"expected a finite number {limit}")
        return real

    return parse


def integer(least: int) -> Parser:
    """Return a parser of whole numbers of at least `least`."""

    def parse(value: Any) -> int:
        real = _real(value)
        if not (real.is_integer() and real >= least):
            raise ValueError(f"expected a whole number of at least {least}")
        return int(real)

    return parse


def counts(value: Any) -> int | tuple[int, ...]:
    """Parse one count, or several: ``(4, 4)``, ``"4,4"`` or ``"4x4"``."""
    parts = re.split(r"\s*[,x]\s*", value.strip("() ,")) if isinstance(value, str) else value
    if not isinstance(parts, Iterable) or getattr(parts, "ndim", 1) == 0:
        return integer(1)(parts)
    parsed = tuple(map(integer(1), parts))
    return parsed[0] if len(parsed) == 1 else parsed


def choice(*names: str) -> Parser:
    """Return a parser of one of `names`."""

    def parse(value: Any) -> str:
        if not isinstance(value, str) or value not in names:
            raise ValueError(f"expected one of {', '.join(names)}{suggestion(str(value), names)}")
        return value

    parse.names = names  # type: ignore[attr-defined]
    return parse


def or_callable(parse: Parser) -> Parser:
    """Return a parser that lets functions through."""
    return wraps(parse)(lambda value: value if callable(value) else parse(value))


def name_or_class(value: Any) -> str | type:
    """Parse what `load_class` takes."""
    if not isinstance(value, str | type):
        raise ValueError("expected a name or a class")
    return value


def load_class(name: str | type, registry: Mapping[str, str], base: type, key: str) -> Any:
    """Return the subclass of `base` that option `key` names.

    `name` is the class itself, its dotted path, or a key of `registry`, which maps to paths.
    """
    found: Any = name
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


def is_key(word: str) -> bool:
    """Tell whether a word of the command line is the name of a PETSc-style option."""
    return re.match(r"-[A-Za-z]\w", word) is not None and word.lower() not in ("-inf", "-nan")


def decoded(data: bytes) -> str:
    """Return the text of a file of numbers or options, in whichever encoding it was saved."""
    for mark, encoding in (
        ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
        ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ):
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # ASCII is the same in every code page
        return data.decode("cp1252", "replace")


def _words_in(path: str) -> list[str]:
    with open(path, "rb") as file:
        text = "\n".join(decoded(file.read()).splitlines())
    # Text pasted from a document has its no-break spaces, marks of no width, dashes and quotes.
    for typeset, plain in {
        r"[^\S\n]|\0": " ",
        "[\u200b\ufeff]": "",
        r"(?<!\S)[\u2010-\u2014]|\u2212": "-",
        "[\u201c\u201d]": '"',
    }.items():
        text = re.sub(typeset, plain, text)
    try:
        return shlex.split(text, comments=True)
    except ValueError as error:
        raise ValueError(f"cannot read -options_file {path}: {str(error).lower()}") from None


def _is_value(word: str) -> bool:
    return not is_key(word) and not word.startswith("--")


def with_files_read(words: Iterable[str], fence: str = "--") -> Iterator[str]:
    """Replace each ``-options_file FILE`` by the file's words, with `fence` at either end.

    The fence keeps a flag from taking the word beyond it for its value.
    """
    remaining = iter(words)
    for word in remaining:
        if word != "-options_file":
            yield word
        elif _is_value(path := next(remaining, "--")):
            yield from [fence, *with_files_read(_words_in(path), fence), fence]
        else:
            raise ValueError("-options_file needs a file name")


def parse_arguments(words: Iterable[str]) -> dict[str, str | None]:
    """Read ``-key [value]`` pairs, and the files that ``-options_file`` names, as PETSc does."""
    return {
        word[1:]: following if _is_value(following) else None
        for word, following in pairwise([*with_files_read(words), "--"])
        if is_key(word)
    }
