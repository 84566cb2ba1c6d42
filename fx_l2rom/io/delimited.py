"""Delimited text: a grid with a line for each row, a flat list, or a table of named columns.

Whatever stands above or beside the numbers is either understood or refused.
"""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from fx_l2rom.io.columns import INDEX, axes_among, from_columns
from fx_l2rom.io.numbers import is_missing, is_number, parse_lines
from fx_l2rom.io.places import Array, Place, ascending, edges_around, on_lattice
from fx_l2rom.io.stored import Request, Stored
from fx_l2rom.io.text import is_comment, quoted

SPE10 = (85, 220, 60)

_BLANK = re.compile(r'[\s,;"]*(--.*)?')
_REMARK = re.compile(r"\s[#%]\s.*")
_CELL = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_WORDS = re.compile(r'"[^"]*"|\S+')
# A number in a title is harmless only where it labels the data.
_LABEL = re.compile(
    r"(?i)\b(layer|slice|reali[sz]ation|model|case|run|sheet|table|page|version)\W{0,3}\d+|\d+([-/.:]\d+){2}|\d+:\d+"
)
_CORNER = re.compile(INDEX.pattern + r"|y ?[/\\] ?x", re.IGNORECASE)  # over the rows' labels
_COMPONENT = re.compile(r"(?:k|perm)?_?([xyz])", re.IGNORECASE)

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class _Body:
    """The rows of numbers, without trailing empty cells."""

    rows: list[Row]
    asked: Request
    has_decimal_comma: bool

    def numbers(self, rows: list[Row], first: int = 0) -> Array:
        """Parse some cells, which begin in the column `first`."""
        try:
            return parse_lines(
                rows, first, decimal_comma=self.has_decimal_comma, holes=self.asked.fill is not None
            )
        except ValueError as error:
            is_hole = re.search(r"missing|NaN|'#?n/?a'", str(error), re.IGNORECASE)
            advice = "; fill= or --fill gives such cells a value" if is_hole else ""
            raise ValueError(f"{error}{advice}") from None

    def padded(self, width: int, line: int) -> _Body:
        """Give each row the `width` of the header on that `line`."""
        for number, cells in self.rows:
            if len(cells) > width:
                raise ValueError(
                    f"line {number} has {len(cells)} values, but the header on line {line} has "
                    f"{width}"
                )
        return replace(
            self, rows=[(n, cells + [""] * (width - len(cells))) for n, cells in self.rows]
        )

    def column(self, k: int) -> Array:
        return self.numbers([(number, cells[k : k + 1]) for number, cells in self.rows], k)

    def has_numbers(self, k: int) -> bool:
        return any(is_number(cells[k]) for _, cells in self.rows)


def read_delimited(lines: list[str], asked: Request) -> Stored:
    """Read a 2D array, a flat one from a single row or column, or a table's column."""
    kept = [
        (number, _REMARK.sub("", line) if "#" in line or "%" in line else line)
        for number, line in enumerate(lines, 1)
        if not _BLANK.fullmatch(line) and not is_comment(line)
    ]
    delimiter = _delimiter(
        [line for _, line in kept[:200] if re.match(r'[\s"]*[-+.\d]', line)]
        or [line for _, line in kept[-100:]]
    )
    rows = [(number, _split(line, delimiter)) for number, line in kept]
    width = len(rows[-1][1]) if rows else 0
    start = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells, width)), None)
    if start is None:
        raise ValueError("the file holds no numbers")
    first = rows[0][1]
    is_counting = len(rows) > 1 and len(first) > 2 and first[0] == "0" and _counts(first)
    start = max(start, int(asked.positive and is_counting))  # the column numbers of a data frame
    body = _Body(rows[start:], asked, delimiter == ";")
    if (header := _header(lines, rows[:start], rows[start], delimiter)) is not None:
        return _under(header, body)
    # A program that prints a list puts a blank after each comma, and a spreadsheet never does.
    ends = (
        line.rstrip(" ").endswith(delimiter or "\n") and ", " not in line
        for _, line in kept[start:]
    )
    if len(body.rows) > 1 and width > 1 and all(ends):
        if asked.shape is None:
            raise ValueError(
                f"every line ends in {delimiter!r}, so the last column is empty; if that is only "
                f"how lines end, give shape= or --shape as {(len(body.rows), width)}"
            )
        if math.prod(asked.shape) == len(body.rows) * (width + 1):
            body = body.padded(width + 1, kept[start][0])
    return _bare(body)


def _header(lines: list[str], above: list[Row], below: Row, delimiter: str | None) -> Row | None:
    """Return the line that heads the columns, if one does. All others `above` must be titles."""
    (number, cells), header = below, None
    if len(above) > 1 and len(above[-2][1]) == len(cells) and axes_among(above[-2][1]):
        *above, header, _ = above  # The last line has the units.
    elif above and _fits(above[-1][1], len(cells), delimiter):
        *above, header = above
    elif number > 1 and is_comment(lines[number - 2]):
        # numpy.savetxt writes its header as a comment.
        names = _split(lines[number - 2].lstrip("#% "), delimiter)
        header = (number - 1, names) if len(names) == len(cells) and axes_among(names) else None
    for line, _ in above:
        _check_title(line, lines[line - 1])
    return header


def _under(header: Row, body: _Body) -> Stored:
    """Read the rows below a header, which labels a grid's columns or names a table's."""
    (line, names), asked = header, body.asked
    if len(names) == len(body.rows[0][1]) - 1:
        names = ["", *names]  # R leaves the row names without a heading.
    body = body.padded(len(names), line)
    has_index = len(names) > 1 and bool(_CORNER.fullmatch(names[0]))
    labels = names[has_index:]
    if asked.key is None and _is_sequence(labels):
        grid = replace(body, rows=[(number, cells[has_index:]) for number, cells in body.rows])
        found = _bare(grid, is_plain=has_index)
        if not (
            has_index
            and all(map(is_number, labels))
            and is_number(body.rows[0][1][0])
            and len(body.rows) > 1
        ):
            return found
        values, x = ascending(found.values[:], body.numbers([(line, labels)]), 1)
        values, y = ascending(values, body.column(0), 0)
        return Stored(values, place=Place((edges_around(y), edges_around(x)), is_located=False))
    if asked.key is None and len(labels) > 1 and not axes_among(names):
        raise ValueError(
            f"line {line} names the columns {', '.join(map(quoted, names[:12]))}, so this looks "
            "like a table and not a grid. Call its coordinates x, y and z, or choose a column with "
            "key= or --key; if it is a grid, put # before that line"
        )
    return from_columns(names, body.column, asked.key, body.has_numbers)


def _bare(body: _Body, *, is_plain: bool = False) -> Stored:
    """Read numbers without a header. Unless they are known to be plain, see what they are."""
    rows, asked = body.rows, body.asked
    values, (first, cells), width = body.numbers(rows), rows[0], len(rows[0][1])
    if (found := _of_spe10(values, asked)) is not None:
        return found
    asked.refuse_key()
    if asked.shape is not None and math.prod(asked.shape) == values.size:
        return Stored(
            values
            if len({len(row) for _, row in rows}) > 1 or 1 in (width, len(rows))
            else values.reshape(-1, width)
        )
    for number, cells in rows:
        if len(cells) != width and asked.shape is None:
            raise ValueError(
                f"line {number} has {len(cells)} values but line {first} has {width}; "
                "if this is a flat list, give shape= or --shape"
            )
    if 1 in (width, len(rows)) or values.size != width * len(rows):
        return Stored(values)
    grid = values.reshape(-1, width)
    if is_plain:
        return Stored(grid)
    if width in (3, 4) and (table := _as_table(grid)):
        warnings.warn(
            f"the columns are taken for {'x, y, z'[: 3 * width - 5]} and a value; for a grid, give "
            "shape= or --shape",
            stacklevel=2,
        )
        return table
    counting = (np.diff(grid, axis=0) == 1).all(axis=0)
    if len(rows) > 2 and rows[0][1][0] in ("0", "1") and counting[0] and not counting[1]:
        raise ValueError(
            "the first column counts the rows, so it looks like an index; remove it, or head it "
            f"'index'. If it is data, give shape= or --shape as {grid.shape}"
        )
    return Stored(grid)


def _of_spe10(values: Array, asked: Request) -> Stored | None:
    """Take one component from the three of SPE10's second model, which their number gives away."""
    if values.size != 3 * math.prod(SPE10) or asked.shape not in (None, SPE10):
        return None
    named = _COMPONENT.fullmatch(asked.key or "x")
    if named is None or (asked.key, asked.layer, asked.shape) == (None, None, None):
        raise ValueError(
            "this looks like SPE10's permeability; give layer= or --layer, from 0 to 84, for a "
            "layer of kx, or key= or --key as kx, ky or kz for a component"
        )
    axis = named[1].lower()
    return Stored(values.reshape(3, *SPE10)["xyz".index(axis)], f"k{axis} of SPE10")


def _as_table(grid: Array) -> Stored | None:
    """Take all columns but the last for coordinates, if they list each point of a lattice once."""
    points = grid[:, :-1]
    counts = [len(np.unique(column)) for column in points.T]
    if min(counts[:2]) < 2 or not math.prod(counts) == len(np.unique(points, axis=0)) == len(grid):
        return None
    found = on_lattice(points, grid[:, -1]) if np.isfinite(points).all() else None
    return found and Stored(found[0], place=found[1])


def _is_sequence(labels: list[str]) -> bool:
    """Whether these merely count the columns, as V1, V2, V3 or A, B, C do, or are coordinates."""
    if len(labels) < 2 or all(map(is_number, labels)):
        return len(labels) > 1
    parts = [re.fullmatch(r"(\D*)(\d{1,9})", label) for label in labels]
    if all(parts) and len({part[1] for part in parts if part}) == 1:
        return all(int(b[2]) == int(a[2]) + 1 for a, b in pairwise(filter(None, parts)))
    return [label.lower() for label in labels[:26]] == list(
        "abcdefghijklmnopqrstuvwxyz"[: len(labels)]
    )


def _is_data(cells: list[str], width: int) -> bool:
    """Whether a line is a row of values, perhaps with a bad one, rather than words or labels."""
    numbers = sum(map(is_number, cells))
    if len(cells) > 1 and _CORNER.fullmatch(cells[0]) and (cells[0] or _counts(cells[1:])):
        return False
    if not re.match(r"[^\W\d]", cells[0]) or is_number(cells[0]) or is_missing(cells[0]):
        return bool(numbers) or all(map(is_missing, cells))
    return (
        numbers > 0
        and (len(cells) == width or 2 * numbers > len(cells))
        and not _is_prose(" ".join(cells))
    )


def _counts(cells: list[str]) -> bool:
    is_count = any(cells == [str(k + first) for k in range(len(cells))] for first in (0, 1))
    return is_count or not any(map(is_number, cells))


def _is_prose(line: str) -> bool:
    return bool(_LABEL.search(line)) and not _numbers_in(_LABEL.sub("", line))


def _numbers_in(line: str) -> bool:
    return any(
        is_number(word) or re.fullmatch(r"\d+(x\d+)+", word)
        for word in re.split(r"[\s,;:=()\"]+", line)
    )


def _fits(names: list[str], width: int, delimiter: str | None) -> bool:
    """Whether the last line above the numbers heads their columns."""
    if _is_prose(" ".join(names)):
        return False
    is_short = len(names) == width - 1 and _is_sequence(names)
    return (
        len(names) == width
        or is_short
        or (len(names) > width > 1 and (bool(delimiter) or _is_sequence(names)))
    )


def _check_title(number: int, line: str) -> None:
    if _numbers_in(_LABEL.sub("", line)):
        raise ValueError(
            f"line {number}: {quoted(line.strip())} looks like a header of sizes, coordinates or "
            "codes, in a format that is not known; if it says nothing of the layout, put # before "
            "it"
        )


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
    if '"' not in line:
        return (
            line.split()
            if delimiter is None
            else [cell.strip(" \t") for cell in line.split(delimiter)]
        )
    cells = (
        _CELL.findall(line)
        if delimiter == ","
        else line.split(delimiter)
        if delimiter
        else _WORDS.findall(line)
    )
    return [cell.strip(' \t"') for cell in cells]
