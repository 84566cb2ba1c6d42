"""Delimited text: a grid with a line for each row, a flat list, or a table of named columns.

Whatever stands above or beside the numbers is either understood or refused.
"""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.io.columns import axes_among, from_columns
from fx_l2rom.io.headers import (
    CORNER,
    Row,
    are_labels,
    delimiter_of,
    header_of,
    is_data,
    is_sequence,
    split_line,
)
from fx_l2rom.io.numbers import is_number, parse_lines
from fx_l2rom.io.places import Array, Place, ascending, edges_around, on_lattice
from fx_l2rom.io.stored import Request, Stored
from fx_l2rom.io.text import is_comment, quoted

SPE10 = (85, 220, 60)

_BLANK = re.compile(r'[\s,;"]*(--.*)?')
_REMARK = re.compile(r"\s[#%]\s.*")
_COMPONENT = re.compile(r"(?:k|perm)?_?([xyz])", re.IGNORECASE)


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
    delimiter = delimiter_of(
        [line for _, line in kept[:200] if re.match(r'[\s"]*[-+.\d]', line)]
        or [line for _, line in kept[-100:]]
    )
    rows = [(number, split_line(line, delimiter)) for number, line in kept]
    width = len(rows[-1][1]) if rows else 0
    start = next((k for k, (_, cells) in enumerate(rows) if is_data(cells, width)), None)
    if start is None:
        raise ValueError("the file holds no numbers")
    first = rows[0][1]
    is_counting = len(rows) > 1 and len(first) > 2 and first[0] == "0" and are_labels(first)
    start = max(start, int(asked.positive and is_counting))  # the column numbers of a data frame
    body = _Body(rows[start:], asked, delimiter == ";")
    if (header := header_of(lines, rows[:start], rows[start], delimiter)) is not None:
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


def _under(header: Row, body: _Body) -> Stored:
    """Read the rows below a header, which labels a grid's columns or names a table's."""
    (line, names), asked = header, body.asked
    if len(names) == len(body.rows[0][1]) - 1:
        names = ["", *names]  # R leaves the row names without a heading.
    body = body.padded(len(names), line)
    has_index = len(names) > 1 and bool(CORNER.fullmatch(names[0]))
    labels = names[has_index:]
    if asked.key is None and is_sequence(labels):
        grid = replace(body, rows=[(number, cells[has_index:]) for number, cells in body.rows])
        found, corners = _bare(grid, is_plain=has_index), [*labels, body.rows[0][1][0]]
        if not (has_index and all(map(is_number, corners)) and len(found.values.shape) == 2):
            return found
        # The labels of rows and columns are coordinates.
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
    values, first, width = body.numbers(rows), rows[0][0], len(rows[0][1])
    if (found := _of_spe10(values, asked)) is not None:
        return found
    asked.refuse_key()
    ragged = next((row for row in rows if len(row[1]) != width), None)
    if ragged and asked.shape is None:
        raise ValueError(
            f"line {ragged[0]} has {len(ragged[1])} values but line {first} has {width}; "
            "if this is a flat list, give shape= or --shape"
        )
    if ragged or 1 in (width, len(rows)):
        return Stored(values)
    grid = values.reshape(-1, width)
    if is_plain or (asked.shape is not None and math.prod(asked.shape) == values.size):
        return Stored(grid)
    if width in (3, 4) and (table := _as_table(grid)):
        warnings.warn(
            f"the columns are taken for {'x, y, z'[: 3 * width - 5]} and a value; for a grid, give "
            "shape= or --shape",
            stacklevel=2,
        )
        return table
    if doubt := _doubt(grid, rows[0][1]):
        raise ValueError(f"{doubt}. If it is data, give shape= or --shape as {grid.shape}")
    return Stored(grid)


def _doubt(grid: Array, first: list[str]) -> str | None:
    """Say what the first row or column looks like, if that is not values."""
    steps = np.diff(grid, axis=0)
    counting = (steps == 1).all(axis=0)
    if len(grid) > 2 and first[0] in ("0", "1") and counting[0] and not counting[1]:
        return "the first column looks like an index; remove it, or head it 'index'"
    if len(first) < 4 and all(map(str.isdecimal, first)) and grid[0].prod() == grid[1:].size > 3:
        return "the first line looks like the grid's size; put # before it"
    ends = np.diff(grid[0, 1:]), steps[1:, 0]
    is_sorted = all(len(each) and ((each > 0).all() or (each < 0).all()) for each in ends)
    if not first[0] and is_sorted and sum(map(len, ends)) > 2:
        return "the first row and column look like coordinates; head that column 'y'"
    return None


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
