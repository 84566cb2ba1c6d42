"""A grid or list of numbers as delimited text, one row of the array to a line."""

import re

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.numbers import is_number, parse_lines
from fx_l2rom.io.text import is_comment

_BLANK = re.compile(r'[\s,;"]*(--.*)?')
_REMARK = re.compile(r"\s[#%]\s.*")
_CELL = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_MISSING = re.compile(r"n/?a|null|none", re.IGNORECASE)


def read_delimited(lines: list[str], *, reshaped: bool) -> NDArray[np.float64]:
    """A 2D array, or a flat one from a single row or column.

    If the caller has a shape of its own (`reshaped`), lines may differ in length.
    """
    kept = [
        (number, _REMARK.sub("", line) if "#" in line or "%" in line else line)
        for number, line in enumerate(lines, 1)
        if not _BLANK.fullmatch(line) and not is_comment(line)
    ]
    delimiter = _delimiter([line for _, line in kept if re.match(r'[\s"]*[-+.\d]', line)][:100])
    rows = [(number, _split(line, delimiter)) for number, line in kept]
    width = len(rows[-1][1]) if rows else 0
    rows = rows[
        next((i for i, row in enumerate(rows) if not _is_title(row[1], width)), len(rows)) :
    ]
    if not rows:
        raise ValueError("the file holds no numbers")
    values = parse_lines(rows, decimal_comma=delimiter == ";")
    first, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            if reshaped:
                return values
            raise ValueError(
                f"line {number} has {len(cells)} values but line {first} has {width}; "
                "if this is a flat list, give shape= or --shape"
            )
    return values if 1 in (width, len(rows)) else values.reshape(len(rows), width)


def _delimiter(lines: list[str]) -> str | None:
    """None stands for blanks. Where they part the numbers, a comma is a decimal mark."""
    text = "\n".join(lines)
    if ";" in text:
        return ";"
    if "," not in text:
        # Two tabs in a row enclose a missing value.
        return "\t" if re.search(r"\t *\t", text) else None
    return None if re.search(r'[\d.]"?[ \t]+"?[-+.\d]', text) else ","


def _split(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip(" \t,;")
    quoting = '"' in line and delimiter == ","
    cells = _CELL.findall(line) if quoting else line.split(delimiter)
    return [cell.strip(' \t"') for cell in cells]


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a leading line is words, rather than a row with a bad value in it."""
    text = "".join(cells[:1])
    if not re.match(r"[^\W\d]", text) or is_number(text) or _MISSING.fullmatch(text):
        return False
    numbers = sum(map(is_number, cells))
    return numbers == 0 or (len(cells) != width and 2 * numbers <= len(cells))
