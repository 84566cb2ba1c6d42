"""The lines of delimited text: their cells, and which of them are titles, headers and values."""

from __future__ import annotations

import re
from itertools import pairwise
from string import ascii_lowercase

from fx_l2rom.io.columns import INDEX, axes_among
from fx_l2rom.io.numbers import is_missing, is_number
from fx_l2rom.io.text import is_comment, quoted

_CELL = re.compile(r'(?:^|,)((?:"[^"]*"|[^,])*)')
_WORDS = re.compile(r'"[^"]*"|\S+')
# A number in a title is harmless only where it labels the data, or is a date or a time.
_LABEL = re.compile(
    r"(?i)\b(layer|slice|reali[sz]ation|model|case|run|sheet|table|page|version)\W{0,3}\d+"
    r"|\d+([-/.:]\d+){2}|\d+:\d+"
)
CORNER = re.compile(INDEX.pattern + r"|y( ?[/\\] ?x)?", re.IGNORECASE)  # over the rows' labels

Row = tuple[int, list[str]]


def delimiter_of(lines: list[str]) -> str | None:
    """None stands for blanks. Where they part the numbers, a comma is a decimal mark."""
    text = "\n".join(lines)
    if ";" in text:
        return ";"
    if "," not in text:
        # Two tabs in a row enclose a missing value.
        return "\t" if re.search(r"\t *\t", text) else None
    return None if re.search(r'[\d.]"?[ \t]+"?[-+.\d]', text) else ","


def split_line(line: str, delimiter: str | None) -> list[str]:
    """Return a line's cells, without quotes and without empty ones at its end."""
    line = line.rstrip(" \t,;")
    if '"' in line and delimiter in (",", None):
        return [cell.strip(' \t"') for cell in (_CELL if delimiter else _WORDS).findall(line)]
    return [cell.strip(' \t"') for cell in line.split(delimiter)] if delimiter else line.split()


def is_data(cells: list[str], width: int) -> bool:
    """Whether a line is a row of values, perhaps with a bad one, rather than words or labels."""
    numbers = sum(map(is_number, cells))
    if len(cells) > 1 and CORNER.fullmatch(cells[0]) and (cells[0] or are_labels(cells[1:])):
        return False
    if not re.match(r"[^\W\d]", cells[0]) or is_number(cells[0]) or is_missing(cells[0]):
        return bool(numbers) or all(map(is_missing, cells))
    return (
        numbers > 0
        and (len(cells) == width or 2 * numbers > len(cells))
        and not _is_prose(" ".join(cells))
    )


def header_of(lines: list[str], above: list[Row], below: Row, delimiter: str | None) -> Row | None:
    """Return the line that heads the columns, if one does. All others `above` must be titles."""
    (number, cells), header = below, None
    if len(above) > 1 and len(above[-2][1]) == len(cells) and axes_among(above[-2][1]):
        *above, header, _ = above  # The last line has the units.
    elif above and _fits(above[-1][1], len(cells), delimiter):
        *above, header = above
    elif number > 1 and is_comment(lines[number - 2]):
        # numpy.savetxt writes its header as a comment.
        names = split_line(lines[number - 2].lstrip("#% "), delimiter)
        header = (number - 1, names) if len(names) == len(cells) and axes_among(names) else None
    for line, _ in above:
        _check_title(line, lines[line - 1])
    return header


def is_sequence(labels: list[str]) -> bool:
    """Whether these merely count the columns, as V1, V2, V3 or A, B, C do, or are coordinates."""
    if len(labels) < 2 or all(map(is_number, labels)):
        return len(labels) > 1
    parts = [re.fullmatch(r"(\D*)(\d{1,9})", label) for label in labels]
    if all(parts) and len({part[1] for part in parts if part}) == 1:
        return all(int(b[2]) == int(a[2]) + 1 for a, b in pairwise(filter(None, parts)))
    return [label.lower() for label in labels[:26]] == list(ascii_lowercase[: len(labels)])


def are_labels(cells: list[str]) -> bool:
    """Whether the cells count from 0 or 1, or are all words."""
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
    is_short = len(names) == width - 1 and is_sequence(names)
    return (
        len(names) == width
        or is_short
        or (len(names) > width > 1 and (bool(delimiter) or is_sequence(names)))
    )


def _check_title(number: int, line: str) -> None:
    if _numbers_in(_LABEL.sub("", line)):
        raise ValueError(
            f"line {number}: {quoted(line.strip())} looks like a header of sizes, coordinates or "
            "codes, in a format that is not known; if it says nothing of the layout, put # before "
            "it"
        )
