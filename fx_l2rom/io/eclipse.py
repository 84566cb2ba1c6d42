"""Eclipse keyword files: KEYWORD, values with repeat counts (3*0.5), and a closing slash."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_size
from fx_l2rom.io.numbers import is_number, parse_lines
from fx_l2rom.io.text import quoted
from fx_l2rom.io.variables import choose

# Keywords that change other arrays, and which item of each record names the array changed.
_OPERATIONS = {
    **dict.fromkeys(("ADD", "EQUALS", "MULTIPLY", "MINVALUE", "MAXVALUE", "OPERATE"), 0),
    **dict.fromkeys(("ADDREG", "EQUALREG", "MULTIREG", "OPERATER"), 0),
    **dict.fromkeys(("COPY", "COPYBOX", "COPYREG"), 1),
}
_LISTS = {*_OPERATIONS, "FAULTS", "MULTFLT", "MULTREGT", "NNC", "EDITNNC"}
_DIMENSIONS = {"DIMENS", "SPECGRID"}
_INCLUDES = {"INCLUDE", "IMPORT"}
_SETTINGS = {"BOX", "COORD", "COORDSYS", "ZCORN", "MAPAXES", "MINPV", "PINCH", "GRIDFILE", "START"}
_KEYWORD = re.compile(r"[A-Za-z][A-Za-z0-9_+-]*")
_TOKEN = re.compile(r"""'[^']*'|--.*|/|(?:(?!--)[^\s/,])+|(?<=\d),(?=\d)""")
_KEYWORD_LINE = re.compile(r"\s*[A-Za-z]\w*(\s*$|\s*--|\s+[-+.\d]+[\s*/eEdD])")
_CLOSED = re.compile(r"(^|[\s\d.])/(\s|--|$)")


@dataclass(frozen=True)
class _Record:
    keyword: str
    line: int
    rows: list[tuple[int, list[str]]]
    closed: bool

    @property
    def items(self) -> list[str]:
        return [item.strip("'\" ").upper() for _, row in self.rows for item in row]


def is_eclipse(lines: list[str], suffix: str) -> bool:
    """Whether the text has a keyword, and a closing slash or a name that promises one."""
    first = next((n for n, line in enumerate(lines) if _KEYWORD_LINE.match(line)), None)
    if first is None:
        return False
    closed = any("/" in line and _CLOSED.search(line) for line in lines[first:])
    return closed or suffix in (".inc", ".grdecl")


def read_eclipse(lines: list[str], key: str | None) -> NDArray[np.float64]:
    """A keyword's values: of shape (nz, ny, nx) if DIMENS or SPECGRID fits them, else flat."""
    records = list(_records(lines))
    arrays = {record.keyword: True for record in records if _is_array(record)}
    if key is not None or not arrays:
        _refuse_changes(records, (key or "").upper())
    name = choose(arrays, key)
    _refuse_changes(records, name)
    values = _expand(next(record for record in records if record.keyword == name))
    for record in records:
        lengths = record.items[:3] if record.keyword in _DIMENSIONS else []
        if len(lengths) == 3 and all(re.fullmatch("[0-9]{1,12}", length) for length in lengths):
            shape = tuple(map(int, reversed(lengths)))
            if math.prod(shape) == values.size:
                return values.reshape(shape)
    return values


def _records(lines: list[str]) -> Iterator[_Record]:
    keyword, start = "", 0
    rows: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines, 1):
        tokens = [token for token in _TOKEN.findall(line) if not token.startswith("--")]
        if not tokens or tokens[0].startswith("#"):
            continue
        is_word = _KEYWORD.fullmatch(tokens[0]) and not is_number(tokens[0])
        if keyword == "TITLE":
            keyword = ""
            continue
        if is_word and not rows and keyword not in _LISTS | _INCLUDES:
            if keyword:
                yield _Record(keyword, start, [], closed=True)
            keyword, start = tokens.pop(0).upper(), number
        elif not keyword and tokens[0] != "/":
            raise ValueError(f"line {number}: expected a keyword, not {quoted(tokens[0])}")
        # Whatever follows a slash on its line is a comment.
        data = tokens[: tokens.index("/")] if "/" in tokens else tokens
        if data:
            rows.append((number, data))
        if "/" in tokens:
            yield _Record(keyword, start, rows, closed=True)
            keyword, rows = keyword if keyword in _LISTS and rows else "", []
    yield _Record(keyword, start, rows, closed=False)


def _is_array(record: _Record) -> bool:
    if not record.rows or record.keyword in _LISTS | _DIMENSIONS | _INCLUDES | _SETTINGS:
        return False
    return any(is_number(item.rpartition("*")[2]) for _, row in record.rows[:9] for item in row)


def _refuse_changes(records: list[_Record], name: str) -> None:
    """Refuse a file in which the simulator would see other values than the keyword's own."""
    box = defined = 0
    for record in records:
        keyword, cause = record.keyword, ""
        if keyword in ("BOX", "ENDBOX"):
            box = record.line if keyword == "BOX" else 0
        elif keyword == name and box:
            cause = f"{name} lies in the BOX of line {box}"
        elif keyword == name and defined:
            cause = f"{name} replaces the {name} of line {defined}"
        elif keyword == name:
            defined = record.line
        elif keyword in _INCLUDES and (defined or all(r.keyword != name for r in records)):
            cause = f"{keyword} may set {name or 'the array'} from another file"
        elif keyword in _OPERATIONS:
            for target in record.items[_OPERATIONS[keyword] :][:1]:
                if not name or fnmatchcase(name, target):
                    cause = f"{keyword} changes {name or quoted(target)}"
        elif not defined and any(row == [name] for _, row in record.rows):
            raise ValueError(f"line {record.line}: {keyword} has no closing '/'")
        if cause:
            line = record.rows[0][0] if keyword in _OPERATIONS else record.line
            raise ValueError(f"line {line}: {cause}, which is not applied; export the final values")


def _expand(record: _Record) -> NDArray[np.float64]:
    counts, rows = [], []
    for number, row in record.rows:
        parts = [item.rpartition("*") for item in row]
        for item, (count, star, value) in zip(row, parts, strict=True):
            if star and not (value and re.fullmatch("0*[1-9][0-9]{0,99}", count)):
                raise ValueError(
                    f"line {number}: {quoted(item)} needs a positive repeat count and a value"
                )
            counts.append(int(count) if star else 1)
        rows.append((number, [value for _, _, value in parts]))
    check_size([sum(counts)], f"line {record.line}: {record.keyword}")
    values = parse_lines(rows)
    if not record.closed:
        raise ValueError(f"line {record.line}: {record.keyword} has no closing '/'")
    return np.repeat(values, counts)
