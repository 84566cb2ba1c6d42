"""Tables with named columns: the one reader and the one writer."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TextIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.io.numbers import is_missing, is_number, parse_numbers
from fx_l2rom.io.text import FilePath, is_comment, quoted, read_lines, reading

# In order of preference. A space stands for any run of blanks, a line end for a single column.
_DELIMITERS = (";", "\t", ",", "|", " ", "\n")
_HEAD = 200
# A lone "" is how a single column shows a missing value.
_BLANK = re.compile(r'(?!""$)[\s,;"]*')
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)
_FORMULA = re.compile(r"\s*[-=+@]|[\t\r\n']")


@dataclass(frozen=True)
class Table:
    """A file's cells as text. A column need hold numbers only when it is asked for."""

    path: str
    header: tuple[str, ...]
    header_line: int
    delimiter: str
    cells: list[str] = field(repr=False)
    lines: list[int] = field(repr=False)
    above: list[list[str]] = field(repr=False)  # the rows over the header that are as wide

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names. An unnamed column, such as a data frame's index, is left out."""
        return tuple(name for name in self.header if name)

    def columns(self, names: Sequence[str]) -> NDArray[np.float64]:
        """The named columns, of shape (rows, len(names)), found in any order and letter case."""
        with reading(self.path):
            found = self._find(names)
            rows, width = len(self.lines), len(self.header)
            if (
                rows > 1
                and _SUMMARY.fullmatch(label := self.cells[-width].strip())
                and 0 not in found
            ):
                warnings.warn(
                    f"{self.path}: line {self.lines[-1]} is labelled {label!r}, but is read like "
                    "any other",
                    stacklevel=2,
                )
            values = parse_numbers(
                [cell.strip() for column in found for cell in self.cells[column::width]],
                lambda i: f"line {self.lines[i % rows]}, column {quoted(names[i // rows])}",
                decimal_comma=self.delimiter == ";",
            )
        return np.ascontiguousarray(values.reshape(len(names), rows).T)

    def _find(self, names: Sequence[str]) -> list[int]:
        alike: dict[str, list[int]] = {}
        for column, name in enumerate(self.header):
            alike.setdefault(_folded(name), []).append(column)
        place = f"line {self.header_line}"
        taken: dict[int, str] = {}
        columns = []
        for name in names:
            found = alike.get(_folded(name), []) if self.header != ("",) else [0]
            found = [column for column in found if self.header[column] == name] or found
            if not found and (cell := self._bad_first_cell(name)) is not None:
                cause = f"{quoted(cell)} is not a number" if cell else "the value is missing"
                raise ValueError(f"{place}, column {name!r}: {cause}")
            if len(found) != 1:
                cause = f"{len(found)} columns are" if found else "no column is"
                raise ValueError(
                    f"{place}: {cause} named {name!r}; the header, which is the last line above "
                    f"the numbers, has {', '.join(map(quoted, self.names[:30]))}"
                )
            if (other := taken.setdefault(found[0], name)) != name:
                raise ValueError(f"{place}: {other!r} and {name!r} need a column each")
            columns += found
        return columns

    def _bad_first_cell(self, name: str) -> str | None:
        """Return the cell that made a row of values look like the header, if there is one."""
        for row in self.above:
            if _folded(name) in (names := list(map(_folded, row))):
                return self.header[names.index(_folded(name))]
        return self.header[0] if len(self.header) == 1 and is_missing(self.header[0]) else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def read_table(path: FilePath) -> Table:
    """Read delimited text with a header. Only a single column of numbers may go without one."""
    with reading(path):
        lines = [(n, s) for n, s in enumerate(read_lines(path), 1) if not _BLANK.fullmatch(s)]
        start, delimiter, header = _find_header(lines)
        if any("\ufffd" in name for name in header):
            raise ValueError(
                f"line {start}: the header is in an unknown encoding; save the file as UTF-8"
            )
        body = [(n, line) for n, line in lines if n > start and not is_comment(line)]
        cells, numbers = [], []
        for number, row in _records(body, delimiter):
            if not _fits(row, header):
                raise ValueError(
                    f"line {number}: {len(row)} values, but the header on line {start} "
                    f"has {len(header)} columns"
                )
            cells += row[: len(header)]
            numbers.append(number)
    names = tuple(n[1:] if n[:1] == "'" and _needs_guard(n[1:]) else n for n in header)
    above = [
        row
        for line in lines[:_HEAD]
        if line[0] < start and len(row := _split(line, delimiter)) == len(names)
    ]
    return Table(str(path), names, start or numbers[0], delimiter, cells, numbers, above)


def _records(
    lines: Sequence[tuple[int, str]], delimiter: str, *, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and cells."""
    texts = (line.replace("\t", " ").strip() if delimiter == " " else line for _, line in lines)
    separator = "\0" if delimiter == "\n" else delimiter
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=strict)
    done = 0
    try:
        for row in reader:
            yield lines[done][0], row
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {lines[done][0]}: bad quoting or cell ({error})") from None


def _split(line: tuple[int, str], delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(_records([line], delimiter, strict=False))[1]]
    except ValueError:
        # Under the wrong delimiter a wide row is one cell, longer than the csv module allows.
        return [line[1]]


def _fits(row: list[str], header: list[str]) -> bool:
    return len(row) >= len(header) and not "".join(row[len(header) :]).strip()


def _find_header(lines: list[tuple[int, str]]) -> tuple[int, str, list[str]]:
    """The header's line number, the delimiter and the names: the reading that fits most rows."""
    head = [line for line in lines[: 50 * _HEAD] if not is_comment(line[1])][:_HEAD]
    comments = [line for line in lines[: 50 * _HEAD] if not head or line[0] < head[0][0]]
    # numpy.savetxt writes its header as a comment.
    commented = [(number, line.lstrip("#% ")) for number, line in comments[-1:]]
    readings = [
        (*found, delimiter)
        for candidates in (head, commented + head)
        for delimiter in _DELIMITERS
        if (found := _header_under(candidates, delimiter))
    ]
    if readings:
        _, start, header, delimiter = max(readings, key=lambda reading: reading[0])
        return start, delimiter, header
    if not head:
        raise ValueError("the file is empty")
    number, line = head[0]
    if is_number(line.strip()) and "," not in line:
        return 0, "\n", [""]
    delimiter = next((mark for mark in _DELIMITERS if mark in line.strip()), "\n")
    header = _split(head[0], delimiter)
    if not any(header) or any(map(is_number, header)):
        raise ValueError(f"line {number}: expected a header naming the columns, not {quoted(line)}")
    return number, delimiter, header


def _header_under(
    lines: list[tuple[int, str]], delimiter: str
) -> tuple[int, int, list[str]] | None:
    """The first row that names the numbers below it: how many rows fit it, its line, its names."""
    rows = [_split(line, delimiter) for line in lines]
    numeric = [[is_number(cell) for cell in row] for row in rows]
    for index, row in enumerate(rows[:-1]):
        header = row[: max((i + 1 for i, name in enumerate(row) if name), default=0)]
        if header and all(numeric[index][: len(header)]):
            return None
        below = numeric[index + 1]
        named = [name for name, number in zip(row, below, strict=False) if number]
        one_column = delimiter == "\n" and not re.search("[,;\t]", row[0] if row else "")
        is_title = not all(named[1:]) or (len(row) < 2 and not one_column)
        if not is_title and any(name and not is_number(name) for name in named):
            rest = range(index + 1, len(rows))
            fitting = sum(_fits(rows[i], header) and any(numeric[i]) for i in rest)
            return fitting, lines[index][0], header
    return None


def write_table(stream: TextIO, names: Sequence[str], values: ArrayLike) -> None:
    """Write CSV that reads back exactly. `values` has shape (rows, len(names))."""
    rows = np.asarray(values, dtype=np.float64)
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise ValueError(f"{len(names)} names do not fit values of shape {rows.shape}")
    stream.write(",".join(map(_as_text, names)) + "\n")
    for start in range(0, len(rows), 4096):
        block = rows[start : start + 4096].tolist()
        stream.write("".join(",".join(map(repr, row)) + "\n" for row in block))


def _needs_guard(name: str) -> bool:
    """Whether a spreadsheet would take the name for a formula or a number, or drop its quote."""
    return _FORMULA.match(name) is not None or is_number(name)


def _as_text(name: str) -> str:
    name = "'" + name if _needs_guard(name) else name
    return '"' + name.replace('"', '""') + '"' if re.search(r'[\s,;|"#%]', name) else name
