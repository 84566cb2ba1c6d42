"""What a reader of coefficients is asked, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.places import Place


@dataclass(frozen=True)
class Request:
    """The options of `read_field`."""

    key: str | None = None
    shape: tuple[int, ...] | None = None
    layer: int | None = None
    fill: float | None = None
    positive: bool = False

    def refuse_key(self) -> None:
        if self.key is not None:
            raise ValueError(
                f"the file holds one unnamed array, so the key {self.key!r} does not apply"
            )


@dataclass(frozen=True)
class Lazy:
    """An array that is still in its file. `read` takes an index or a slice of the first axis."""

    shape: tuple[int, ...]
    read: Callable[[Any], NDArray[Any]]

    def __getitem__(self, index: int | slice) -> NDArray[Any]:
        return self.read(index)


@dataclass(frozen=True)
class Stored:
    """A file's `values`, with NaN for those that are `missing`, and the variable's `name`."""

    values: NDArray[Any] | Lazy
    name: str | None = None
    missing: str = "NaN"
    place: Place | None = None


def without(values: NDArray[Any], *marks: float) -> NDArray[Any]:
    """Replace the marks for missing values by NaN. Single precision may have rounded them."""
    for mark in marks if values.dtype.kind in "iuf" else ():
        found = np.isclose(values, mark, rtol=1e-5 if abs(mark) > 1e15 else 1e-7, atol=0.0)
        values = np.where(found, np.nan, values) if found.any() else values
    return values
