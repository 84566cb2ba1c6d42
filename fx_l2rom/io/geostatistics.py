"""Text with a header that we know: ESRI's ASCII grids, and the GeoEAS tables of GSLIB and SGeMS."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from fx_l2rom.io.columns import from_columns
from fx_l2rom.io.limits import check_size
from fx_l2rom.io.numbers import is_missing, is_number, parse_lines
from fx_l2rom.io.places import Place
from fx_l2rom.io.stored import Request, Stored, without
from fx_l2rom.io.text import is_comment, quoted

_ESRI = re.compile(
    r"ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata(_value)?", re.IGNORECASE
)
_GSLIB_NODATA = (-999.0, -9999.0, -99999.0, -9966699.0, 1e21, -1e21)  # the last but two is SGeMS's
# SGeMS has it in brackets, and a training image often begins with it.
_SIZE_IN_TITLE = re.compile(
    r"\((\d{1,9}) ?x ?(\d{1,9}) ?x ?(\d{1,9})\)|^\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})(?!\S)"
)

Rows = list[tuple[int, list[str]]]


def is_esri(lines: list[str]) -> bool:
    return {"ncols", "nrows"} <= {cells[0].lower() for _, cells in _rows(lines[:30])}


def read_esri(lines: list[str], asked: Request) -> Stored:
    """The grid, with its first row, which is the northernmost, last."""
    asked.refuse_key()
    rows, header = _rows(lines), {}
    while rows and not is_number((row := rows[0])[1][0]):
        number, (word, *rest) = rows.pop(0)
        if not _ESRI.fullmatch(word) or len(rest) != 1 or word.lower() in header:
            raise ValueError(
                f"line {number}: {quoted(' '.join(row[1]))} does not belong in an ESRI header"
            )
        header[word.lower()] = parse_lines(
            [(number, rest)], holes=word[0] in "nN", decimal_comma=True
        )[0]
    counts = [header.get(name, 0.0) for name in ("nrows", "ncols")]
    steps = [header.get(name, header.get("cellsize", 1.0)) for name in ("dy", "dx")]
    if not all(count >= 1 and count.is_integer() for count in counts) or min(steps) <= 0:
        raise ValueError("an ESRI grid needs whole ncols and nrows and a cellsize, all positive")
    check_size(shape := tuple(map(int, counts)), "the ESRI grid")
    values = parse_lines(rows, holes=True)
    if values.size != math.prod(shape):
        raise ValueError(
            f"the ESRI header announces {shape[0]} rows of {shape[1]}, but {values.size} values "
            "follow"
        )
    edges = tuple(
        header.get(f"{axis}llcorner", header.get(f"{axis}llcenter", step / 2) - step / 2)
        + step * np.arange(count + 1)
        for axis, count, step in zip("yx", shape, steps, strict=True)
    )
    values = without(values, header.get("nodata_value", header.get("nodata", -9999.0)))
    return Stored(values.reshape(shape)[::-1], missing="NODATA", place=Place(edges))


def is_gslib(lines: list[str]) -> bool:
    """Whether a title is followed by a count, by so many names, and by numbers."""
    return _count_line(lines) is not None


def read_gslib(lines: list[str], asked: Request) -> Stored:
    """One variable, with x fastest. The shape is in the header or the title, if anywhere."""
    start = _count_line(lines) or 0
    (_, head), *rest = _rows(lines, start)
    count = int(head[0])
    names, rows = [lines[number - 1].strip() for number, _ in rest[:count]], rest[count:]
    values = without(parse_lines(rows, holes=True), *_GSLIB_NODATA)
    if short := [(n, len(cells)) for n, cells in rows if len(cells) != count and count > 1]:
        raise ValueError(
            f"line {short[0][0]} has {short[0][1]} values, but the header names {count} variables"
        )
    found = from_columns(names, lambda k: values[k::count], asked.key)
    found = replace(found, missing="NODATA")
    titled = _SIZE_IN_TITLE.search(" ".join(lines[:start]))
    sizes = list(filter(None, titled.groups())) if titled else []
    if len(head) > 2 and all(map(str.isdecimal, head[1:3])):
        sizes = head[1:4]
    shape = tuple(int(n) for n in reversed(sizes) if n.isdecimal())
    if found.place is not None or not shape or asked.shape is not None:
        return found
    size, flat = math.prod(shape), found.values[:]
    # Realisations of a plane follow each other, and count as layers.
    if not size or (flat.size != size and (flat.size % size or math.prod(shape[:-2]) > 1)):
        raise ValueError(
            f"the header announces {' x '.join(sizes)} cells, but {flat.size} values follow; give "
            "shape= or --shape"
        )
    return replace(found, values=flat.reshape(-1, *shape[-2:]))


def _count_line(lines: list[str]) -> int | None:
    """Return the index of the line that counts the variables. A title above it may be blank."""
    rows = _rows(lines[:2000])
    for index, (number, cells) in enumerate(rows[:5]):
        if number > 1 and re.fullmatch(r"\d{1,4}", cells[0]) and "/" not in "".join(cells):
            count, below = int(cells[0]), [row[0] for _, row in rows[index + 1 :]]
            is_value = [is_number(word) or is_missing(word) for word in below[: count + 1]]
            follows_values = index > 0 and all(map(is_number, rows[index - 1][1]))
            follows_size = index == 1 and len(cells) == 1 < len(rows[0][1])
            is_header = count and is_value == [False] * count + [True]
            is_header = is_header and (follows_size or not follows_values)
            return number - 1 if is_header else None
    return None


def _rows(lines: list[str], start: int = 0) -> Rows:
    """Give the number and the words of each line that has any."""
    split = (
        (n, line.replace(";", " ").split())
        for n, line in enumerate(lines[start:], start + 1)
        if not is_comment(line)
    )
    return [(number, cells) for number, cells in split if cells and cells[0].strip(",")]
