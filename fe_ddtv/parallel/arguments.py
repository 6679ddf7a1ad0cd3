"""PETSc's syntax of command lines and options files, which works here without PETSc too."""

import codecs
import re
import shlex
from collections.abc import Iterable, Iterator
from itertools import pairwise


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


def with_files_read(words: Iterable[str], separator: str = "--") -> Iterator[str]:
    """Replace each ``-options_file FILE`` by the file's words, with `separator` at either end.

    The separator keeps a flag from taking the word beyond it for its value.
    """
    remaining = iter(words)
    for word in remaining:
        if word != "-options_file":
            yield word
        elif _is_value(path := next(remaining, "--")):
            yield from [separator, *with_files_read(_words_in(path), separator), separator]
        else:
            raise ValueError("-options_file needs a file name")


def parse_arguments(words: Iterable[str]) -> dict[str, str | None]:
    """Read ``-key [value]`` pairs, and the files that ``-options_file`` names, as PETSc does."""
    return {
        word[1:]: following if _is_value(following) else None
        for word, following in pairwise([*with_files_read(words), "--"])
        if is_key(word)
    }
