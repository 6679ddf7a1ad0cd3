"""Kernels from a text table of numbers."""

import csv
import math
import re
import unicodedata
from pathlib import Path

import numpy as np

from ...parallel.arguments import decoded
from ..picture import FileError, note, reading, size
from .named import LARGEST

# A spreadsheet's #DIV/0! or #N/A is a bad cell, not a comment that hides its row.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/[AVD]|NV|#+[,;\t]).*|^```.*")


def read_table(path: Path) -> np.ndarray:
    """Read rows of numbers as editors, spreadsheets and ``numpy.savetxt`` save them."""
    lines = _lines_of_numbers(path)
    separator = _separator(list(lines.values()))
    rows = {number: _cells(line, separator) for number, line in lines.items()}
    width = max(map(len, rows.values()))
    if separator == "|":  # a bar stands before the first cell and after the last
        width -= 2
    table = _table(path, rows)
    if width > table.shape[1]:
        note(f"{path} has empty columns, which are left out: the kernel is {size(table.shape)}")
    return table


def _lines_of_numbers(path: Path) -> dict[int, str]:
    """Return a table's lines by their numbers, without comments, brackets and titles."""
    with reading(path), path.open("rb") as file:
        data = file.read(LARGEST + 1)
    if len(data) > LARGEST:
        raise FileError(f"the kernel {path} is too large")
    text = unicodedata.normalize("NFKC", decoded(data)).replace("\u2212", "-")
    text = re.sub(r"\],|[\[\]\ufeff\u200b\x1a]", "", text)
    lines = {n: _COMMENT.sub("", line) for n, line in enumerate(text.splitlines(), 1)}
    # A line of nothing but separators is an empty row of a spreadsheet.
    empty = [n for n, line in lines.items() if re.fullmatch(r'[\s"]*[,;][\s,;"]*', line)]
    lines = {n: line for n, line in lines.items() if line.strip(' \t,;|"')}
    # Titles and column names may stand above the numbers.
    for n, line in list(lines.items()):
        if not _is_title(line):
            break
        del lines[n]
    if not lines:
        raise FileError(f"the kernel {path} is neither an image nor a table of numbers")
    if all(re.fullmatch(r"\s*-?0,\d+\s*", line) for line in lines.values()):
        raise FileError(
            f"{path}, line {min(lines)}: {lines[min(lines)].strip()!r} may be one number or two; "
            "write decimals with a point, or separate columns with semicolons"
        )

    if inside := [n for n in empty if min(lines) < n < max(lines)]:
        raise FileError(f"{path}, line {inside[0]}: a row is empty")
    return lines


def _table(path: Path, rows: dict[int, list[str]]) -> np.ndarray:
    """Return the numbers in the cells of each line."""
    # A spreadsheet pads the table with empty columns.
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows.values())
    table: list[list[float]] = []
    for n, row in rows.items():
        while not row[-1]:
            row.pop()
        try:
            numbers = [_number(cell) for cell in row[margin:]]
        except ValueError as error:
            raise FileError(f"{path}, line {n}: {error}") from None
        if table and len(numbers) != len(table[0]):
            raise FileError(
                f"{path}, line {n}: {len(numbers)} numbers, but line {min(rows)} has "
                f"{len(table[0])}"
            )
        table.append(numbers)
    return np.array(table)


def _separator(lines: list[str]) -> str:
    """Return the column separator. Where it is not the comma, commas are decimal marks."""
    text = "\n".join(line.strip() for line in lines)
    for separator in ";|":
        if separator in text:
            return separator
    # "0,25 0,5" has decimal commas; "1, 2" and "1,2,1" do not.
    decimal = re.search(r"\d[ \t]+[-+\d]", text) and not re.search(r"\.|,\s|,\S*,", text)
    if "," in text and not decimal:
        return ","
    has_empty_cell = re.search(r"\t *\t", text)
    only_tabs = "\t" in text and not re.search(r"\S +\S", text)
    return "\t" if has_empty_cell or only_tabs else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip("\"'") for cell in line.split()]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def _is_title(line: str) -> bool:
    """Tell words from a row of numbers, also from one with a typing error in it."""
    words = re.findall(r"""[^\s,;|"']+""", line)
    numbers = [word for word in words if re.fullmatch(r"(?i)[-+.\d][-+./\de]*|nan|inf", word)]
    return 2 * len(numbers) < len(words)


def _number(cell: str) -> float:
    if not cell:
        raise ValueError("a cell is empty")
    try:
        numerator, slash, denominator = cell.replace(",", ".").partition("/")
        value = float(numerator) / (float(denominator) if slash else 1)
    except ValueError, ZeroDivisionError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{cell[:40]!r} is not a finite number")
    return value
