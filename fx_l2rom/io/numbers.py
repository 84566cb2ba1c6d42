"""Numbers as people and Fortran programs write them."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.text import quoted

_NUMBER = re.compile(
    r"[-+\u2212]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+\u2212]?\d+)?"
    r"|\d?\.\d+[-+]\d{3}"  # Fortran drops the letter from a three-digit exponent.
    r"|\d{1,3}(?:(?:,\d{3})+\.|(?:\.\d{3})+,)\d+"
    r"|nan|inf|infinity)",
    re.ASCII | re.IGNORECASE,
)
_MISSING = re.compile(r"|#?n/?a|null|none", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPING = re.compile(r",(?=.*\.)|\.(?=.*,)")
_BARE_EXPONENT = re.compile(r"(?<=\d)(?=[-+])")
_SPELLING = str.maketrans(",dD\u2212", ".ee-")


def is_number(cell: str) -> bool:
    """Whether the text is a number in any spelling, NaN and infinity included."""
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether the text is empty, or a usual mark for a missing value."""
    return _MISSING.fullmatch(cell) is not None


def parse_numbers(
    cells: Sequence[str],
    place: Callable[[int], str],
    *,
    decimal_comma: bool = False,
    holes: bool = False,
) -> NDArray[np.float64]:
    """Finite numbers from stripped text; `place(i)` says where cell i stands, for errors.

    "1,234" is 1.234 only if another cell's decimal comma, or `decimal_comma`, says so. With
    `holes`, NaN and a spreadsheet's marks for a missing value are allowed, and give NaN.
    """
    values = None
    joined = "".join(cells)
    # Python's own float is quick, but also takes "1_000" and the digits of other scripts.
    if joined.isascii() and "_" not in joined:
        with suppress(ValueError):
            values = np.array(cells, dtype=np.float64)
    if values is None:
        cells = ["nan" if holes and is_missing(cell) else cell for cell in cells]
        for index, cell in enumerate(cells):
            if not is_number(cell):
                cause = f"{quoted(cell)} is not a number" if cell else "the value is missing"
                raise ValueError(f"{place(index)}: {cause}")
        _check_commas(cells, place, decimal_comma)
        values = np.array([_plain(cell) for cell in cells], dtype=np.float64)
    if (bad := np.isinf(values) if holes else ~np.isfinite(values)).any():
        index = int(np.argmax(bad))
        cause = "NaN" if np.isnan(values[index]) else "infinity"
        raise ValueError(f"{place(index)}: {cause} is not a finite number")
    return values


def parse_lines(
    rows: Sequence[tuple[int, list[str]]],
    skipped: int = 0,
    *,
    decimal_comma: bool = False,
    holes: bool = False,
) -> NDArray[np.float64]:
    """All the numbers of some (line number, cells) pairs, after so many `skipped` cells."""

    def place(index: int) -> str:
        starts = np.cumsum([0, *(len(cells) for _, cells in rows)])
        row = int(np.searchsorted(starts, index, side="right")) - 1
        return f"line {rows[row][0]}, value {index - starts[row] + skipped + 1}"

    cells = [cell for _, row in rows for cell in row]
    return parse_numbers(cells, place, decimal_comma=decimal_comma, holes=holes)


def _plain(cell: str) -> str:
    if "," in cell and "." in cell:
        cell = _GROUPING.sub("", cell)
    return _BARE_EXPONENT.sub("e", cell.translate(_SPELLING))


def _check_commas(cells: Sequence[str], place: Callable[[int], str], decimal_comma: bool) -> None:
    """Refuse a number whose one mark may as well separate thousands."""
    commas = [cell for cell in cells if "," in cell]
    if not commas:
        return
    settled = decimal_comma or not all(map(_THOUSANDS.fullmatch, commas))
    if settled and not any(cell.rfind(".") > cell.rfind(",") for cell in cells):
        return
    for index, cell in enumerate(cells):
        if _THOUSANDS.fullmatch(cell):
            raise ValueError(
                f"{place(index)}: {quoted(cell)} is ambiguous, as its mark may set off decimals or "
                "thousands; use decimal points throughout, and no thousands separators"
            )
