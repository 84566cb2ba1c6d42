"""The arrays of a deck as its simulator would see them, after BOX, COPY, MULTIPLY and the like."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.eclipse.deck import OPERATIONS, Record
from fx_l2rom.io.limits import check_size
from fx_l2rom.io.numbers import parse_numbers
from fx_l2rom.io.text import quoted

Array = NDArray[np.float64]
Box = tuple[slice, ...] | None

_ARITHMETIC: dict[str, Callable[[Array, float], Array]] = {
    "EQUALS": np.full_like,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_UNREAD = ("INCLUDE", "IMPORT")


def target(record: Record) -> str:
    """Return the name of the array that an operation changes, which may have a wildcard."""
    items = record.items[OPERATIONS[record.keyword] :] if record.keyword in OPERATIONS else []
    return (items[0] or "").upper() if items else ""


class Arrays:
    """`values` has the `wanted` arrays that the deck sets, flat, with NaN where it sets nothing.

    Only the first must be known for sure. `shape` is (nz, ny, nx), if anything tells it.
    """

    def __init__(
        self, records: list[Record], wanted: list[str], shape: tuple[int, ...] | None
    ) -> None:
        self.values: dict[str, Array] = {}
        self._shape, self._needed = shape, _needed(records, wanted)
        self._doubts: dict[str, str] = {}
        box: Box = None
        last, unread = box, []
        for record in records:
            if record.keyword in ("BOX", "ENDBOX"):
                box = self._box(record, record.items, None) if record.keyword == "BOX" else None
            elif record.keyword in _UNREAD and record.rows:
                unread.append(f"{record.place}: {quoted(record.items[0] or '')}")
                cause = "missing" if record.keyword == "INCLUDE" else "binary"
                fault = f"may set {wanted[0]}, but {quoted(record.items[0] or '')} is {cause}"
                self._doubts |= dict.fromkeys(
                    self._needed, f"{record.place}: {record.keyword} {fault}"
                )
            elif record.keyword in OPERATIONS and record.rows:
                is_applied = record.keyword in (*_ARITHMETIC, "COPY")
                last = box if record.is_first else last
                last = self._box(record, record.items[2:], last) if is_applied else last
                for name in (name for name in self._needed if fnmatchcase(name, target(record))):
                    self._operate(record, name, last)
            elif record.keyword in self._needed and record.rows:
                self._set(record, box)
        if doubt := self._doubts.get(wanted[0]):
            raise ValueError(doubt)
        for place in unread[:1]:
            warnings.warn(
                f"{place} was not read, so any inactive cells or cell sizes in it are not applied",
                stacklevel=2,
            )

    def _set(self, record: Record, box: Box) -> None:
        name, values = record.keyword, record.values()
        if not record.is_first:
            raise ValueError(
                f"{record.place}: expected a keyword, not more values after the '/' of {name}"
            )
        if box is None:
            self.values[name] = values
            self._doubts.pop(name, None)
        elif (part := self._part(record, name, box)).size == values.size:
            part[...] = values.reshape(part.shape)
        else:
            raise ValueError(
                f"{record.place}: {name} has {values.size} values for a BOX of {part.size} cells"
            )

    def _operate(self, record: Record, name: str, box: Box) -> None:
        keyword, items = record.keyword, [*record.items, None]
        if keyword not in _ARITHMETIC and keyword != "COPY":
            raise ValueError(
                f"{record.place}: {keyword} changes {name}, which is not applied; export the final "
                "values"
            )
        if not record.is_closed:
            raise ValueError(f"{record.place}: {keyword} has no closing '/'")
        source = (items[0] or "").upper() if keyword == "COPY" else name
        if keyword != "EQUALS" and source not in self.values:
            self._doubts.setdefault(
                name,
                self._doubts.get(
                    source, f"{record.place}: {keyword} uses {source}, which is not set by then"
                ),
            )
            return
        if keyword == "COPY" and box is None:
            self.values[name] = self.values[source].copy()
        elif keyword == "COPY":
            self._part(record, name, box)[...] = self._part(record, source, box)
        else:
            (number,) = parse_numbers([items[1] or ""], lambda _: record.place)
            part = self._part(record, name, box)
            with np.errstate(over="ignore"):
                part[...] = _ARITHMETIC[keyword](part, number)
        if box is None and keyword in ("COPY", "EQUALS"):
            self._doubts.pop(name, None)
        if keyword == "COPY" and source in self._doubts:
            self._doubts[name] = self._doubts[source]

    def _part(self, record: Record, name: str, box: Box) -> Array:
        """Return a view of an array's cells in the box."""
        if box is None and name in self.values:
            return self.values[name]
        shape = self._known_shape(record)
        values, size = self.values.get(name, np.empty(0)), math.prod(shape)
        if values.size > size:
            raise ValueError(f"{record.place}: {name} has {values.size} values for {size} cells")
        if values.size < size:
            rest = 1.0 if name == "ACTNUM" else np.nan
            values = self.values[name] = np.pad(
                values, (0, size - values.size), constant_values=rest
            )
        return values.reshape(shape)[box or ()]

    def _box(self, record: Record, items: list[str | None], default: Box) -> Box:
        """Read I1 I2 J1 J2 K1 K2, which count from 1."""
        if not any(items[:6]):
            return default
        shape, ends = self._known_shape(record), [*items[:6], *[None] * 6]
        box = []
        for axis, count in enumerate(reversed(shape)):
            low, high = ends[2 * axis] or "1", ends[2 * axis + 1] or str(count)
            if not (
                re.fullmatch(r"\d{1,9} \d{1,9}", f"{low} {high}")
                and 1 <= int(low) <= int(high) <= count
            ):
                raise ValueError(
                    f"{record.place}: {quoted(low)} to {quoted(high)} is no range of the {count} "
                    f"cells along {'IJK'[axis]}"
                )
            box.append(slice(int(low) - 1, int(high)))
        return (
            None if box == [slice(0, count) for count in reversed(shape)] else tuple(reversed(box))
        )

    def _known_shape(self, record: Record) -> tuple[int, ...]:
        if self._shape is None:
            raise ValueError(
                f"{record.place}: {record.keyword} needs the grid's size, from DIMENS or from "
                "shape= or --shape"
            )
        check_size(self._shape, "the grid")
        return self._shape


def _needed(records: list[Record], wanted: Iterable[str]) -> set[str]:
    """Add to the names those that they are copied from."""
    needed = set(wanted)
    for record in reversed(records):
        if record.keyword == "COPY" and any(fnmatchcase(name, target(record)) for name in needed):
            needed.add((record.items[0] or "").upper())
    return needed
