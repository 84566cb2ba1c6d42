"""From the values that a file holds to the array that was asked for: its shape, layer and holes."""

from __future__ import annotations

import math
import operator
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.io.limits import check_size
from fx_l2rom.io.places import Place, Placed
from fx_l2rom.io.stored import Request, Stored
from fx_l2rom.io.text import FilePath


@dataclass(frozen=True)
class Coefficient:
    """`values` has NaN where it has no usable value, and then `fault` says why."""

    values: NDArray[np.float64]
    name: str | None
    fault: str | None

    def of_file(self, path: FilePath) -> Coefficient:
        return replace(self, fault=self.fault and f"{path}: {self.fault}")

    def whole(self) -> NDArray[np.float64]:
        if self.fault:
            raise ValueError(self.fault)
        return self.values


def request(
    *,
    key: str | None = None,
    shape: Sequence[int] | None = None,
    layer: int | None = None,
    fill: float | None = None,
    positive: bool = False,
) -> Request:
    """Check the options."""
    if fill is not None and not (
        isinstance(fill, Real) and math.isfinite(fill) and (fill > 0 or not positive)
    ):
        raise ValueError(
            f"fill must be a {'positive' if positive else 'finite'} number, not {fill!r}"
        )
    lengths = None if shape is None else tuple(map(operator.index, shape))
    return Request(key, lengths, None if layer is None else operator.index(layer), fill, positive)


def given(values: ArrayLike) -> Stored:
    """Describe an array that the user has in memory."""
    array = np.asarray(values)
    if np.ma.is_masked(values) and array.dtype.kind in "biuf":
        return Stored(np.where(np.ma.getmaskarray(values), np.nan, array), missing="masked")
    place = getattr(values, "place", None) if isinstance(values, Placed) else None
    if place is not None and place.shape != array.shape:
        if not place.is_even:
            raise ValueError(
                "this array of uneven entries was cut or reshaped; use layer= or --layer instead"
            )
        place = None
    return Stored(array, place=place)


def arranged(stored: Stored, asked: Request) -> Coefficient:
    """Refill the values row by row into the shape, take the layer, and fill the holes."""
    shape, place = _shape(stored, asked.shape)
    array = _layer(stored, shape, asked.layer)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the array holds values of type {array.dtype}, not real numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        array = np.array(array, dtype=np.float64, order="C")
    if (bad := np.isinf(array)).any():
        raise ValueError(f"{entry(bad)} is infinite")
    if asked.positive and (array < 0).any():
        bad = array <= 0 if asked.fill is None else array < 0
        raise ValueError(
            f"{entry(bad)} is {array[bad][0]:g}, but a diffusion coefficient must be positive"
        )
    holes = {stored.missing: np.isnan(array), "0": (array == 0) & asked.positive}
    faults = [f"{entry(marked)} is {cause}" for cause, marked in holes.items() if marked.any()]
    fault = None
    if faults:
        marked = np.logical_or(*holes.values())
        array[marked] = np.nan if asked.fill is None else asked.fill
        rule = ", but a diffusion coefficient must be positive" * bool(holes["0"].any())
        advice = f"fill= or --fill gives such cells a value ({marked.sum():,} of {array.size:,})"
        fault = f"{' and '.join(faults)}{rule}; {advice}" if asked.fill is None else None
    if place is not None:
        array = Placed(array, place if asked.layer is None else place.without(0))
    return Coefficient(array, stored.name, fault)


def entry(marked: NDArray[np.bool_]) -> str:
    """Name the first marked entry of an array, for a message."""
    index = [int(i) for i in np.unravel_index(np.argmax(marked), marked.shape)]
    count = np.count_nonzero(marked)
    return f"entry {index}" + (f" (the first of {count})" if count > 1 else "")


def _shape(stored: Stored, wanted: tuple[int, ...] | None) -> tuple[tuple[int, ...], Place | None]:
    own, place = tuple(stored.values.shape), stored.place
    size = math.prod(own)
    if size == 0:
        raise ValueError("the array is empty")
    if wanted is None or wanted == own:
        if wanted is None and len(own) < 2 and place is None:
            raise ValueError(
                f"a flat list of {size} values needs shape= or --shape: (ny, nx) or (nz, ny, nx)"
            )
        return own, place
    if not wanted or min(wanted) < 1:
        raise ValueError(f"a shape is made of positive lengths, unlike {wanted}")
    if math.prod(wanted) != size:
        raise ValueError(f"shape {wanted} needs {math.prod(wanted)} values, but there are {size}")
    before, after = ([n for n in lengths if n > 1] for lengths in (own, wanted))
    if before != after and sorted(before) == sorted(after):
        warnings.warn(
            f"the array is stored as {own}, and shape {wanted} refills it row by row; "
            "if its axes are in another order, transpose it instead",
            stacklevel=2,
        )
    if place is None or (before != after and place.is_even):
        return wanted, None
    if before != after or place.points is not None:
        raise ValueError(
            f"the file gives each entry its own place, so shape {wanted} does not apply"
        )
    long = iter(edges for edges in place.edges if len(edges) > 2)
    return wanted, replace(
        place, edges=tuple(next(long) if n > 1 else np.arange(2.0) for n in wanted)
    )


def _layer(stored: Stored, shape: tuple[int, ...], layer: int | None) -> NDArray[Any]:
    """Read no more of the file than that layer, where its order allows."""
    values, what = stored.values, repr(stored.name) if stored.name else "the array"
    if len(shape) > 3:
        raise ValueError(f"the array has shape {shape}; give a shape of two or three axes")
    if layer is not None:
        if len(shape) != 3:
            raise ValueError(f"a layer needs a 3D array, and this one has shape {shape}")
        if not 0 <= layer < shape[0]:
            raise ValueError(f"there is no layer {layer}: they run from 0 to {shape[0] - 1}")
        check_size(shape[1:], f"a layer of {what}")
        if tuple(values.shape) == shape:
            return values[layer]
        if len(values.shape) == 1:
            size = math.prod(shape[1:])
            return values[layer * size : (layer + 1) * size].reshape(shape[1:])
    check_size(shape, what)
    whole = (values[:] if values.shape else np.asarray(values)).reshape(shape)
    return whole if layer is None else whole[layer]
