"""PETSc's syntax of command lines and options files, which works here without PETSc too."""

import codecs
import re
import shlex
from collections.abc import Iterable, Iterator
from itertools import pairwise

# Text that is pasted from a document has typeset characters. Each pattern has its plain form.
_TYPESET = {
    r"[^\S\n]|\0": " ",  # no-break spaces and the like
    "[\u200b\ufeff]": "",  # marks of no width
    r"(?<!\S)[\u2010-\u2014]|\u2212": "-",  # dashes that begin a word, and the minus sign
    "[\u201c\u201d]": '"',
}


def is_key(word: str) -> bool:
    """Tell whether a word of the command line is the name of a PETSc-style option."""
    return re.match(r"-[A-Za-z]\w", word) is not None and word.lower() not in ("-inf", "-nan")


def decoded(data: bytes) -> str:
    """Return the text of a file of numbers or options, in whichever encoding it was saved."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:  # UTF-16 without a byte order mark
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # ASCII is the same in every code page
        return data.decode("cp1252", "replace")


def _words_in(path: str) -> list[str]:
    with open(path, "rb") as file:
        text = "\n".join(decoded(file.read()).splitlines())
    for typeset, plain in _TYPESET.items():
        text = re.sub(typeset, plain, text)
    try:
        return shlex.split(text, comments=True)
    except ValueError as error:
        raise ValueError(f"cannot read -options_file {path}: {str(error).lower()}") from None


def _is_value(word: str) -> bool:
    return not is_key(word) and not word.startswith("--")


def with_files_read(words: Iterable[str], separator: str = "--") -> Iterator[str]:
    """Replace each ``-options_file FILE`` by the file's words, with `separator` at either end.

    The separator keeps a flag from taking the word beyond it for its value.
    """
    remaining = iter(words)
    for word in remaining:
        if word != "-options_file":
            yield word
            continue
        path = next(remaining, None)
        if path is None or not _is_value(path):
            raise ValueError("-options_file needs a file name")
        yield from [separator, *with_files_read(_words_in(path), separator), separator]


def parse_arguments(words: Iterable[str]) -> dict[str, str | None]:
    """Read ``-key [value]`` pairs, and the files that ``-options_file`` names, as PETSc does."""
    return {
        word[1:]: following if _is_value(following) else None
        for word, following in pairwise([*with_files_read(words), "--"])
        if is_key(word)
    }
