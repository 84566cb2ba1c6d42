"""Coefficient arrays from any supported file, told apart by content."""

import math
import operator
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.io.delimited import read_delimited
from fx_l2rom.io.eclipse import is_eclipse, read_eclipse
from fx_l2rom.io.matlab import is_octave, read_mat5, read_mat73, read_octave
from fx_l2rom.io.npy import read_npy, read_npz
from fx_l2rom.io.text import FilePath, read_lines, reading

_HDF5 = b"\x89HDF"


def read_array(
    path: FilePath,
    *,
    shape: Sequence[int] | None = None,
    key: str | None = None,
    layer: int | None = None,
) -> NDArray[np.float64]:
    """Read a finite array, indexed [y, x] or [z, y, x].

    `key` names the variable or keyword; `shape` and `layer` are as in `arrange`.
    """
    with reading(path):
        return arrange(_stored(Path(path), key, shape is not None), shape=shape, layer=layer)


def _stored(path: Path, key: str | None, reshaped: bool) -> NDArray[Any]:
    suffix = path.suffix.lower()
    # Looking ahead would eat the start of a pipe, so a pipe is taken for text.
    if path.is_file():
        with path.open("rb") as stream:
            head = stream.read(516)
            stream.seek(0)
            if head.startswith(b"\x93NUMPY"):
                _refuse_key(key)
                return read_npy(stream)
            if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                return read_npz(path, key)
            if head[512:] == _HDF5 or (head.startswith(_HDF5) and suffix == ".mat"):
                return read_mat73(path, key)
            if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
                return read_mat5(stream, key)
    lines = read_lines(path)
    if is_octave(lines):
        return read_octave(lines, key)
    if is_eclipse(lines, suffix):
        return read_eclipse(lines, key)
    _refuse_key(key)
    return read_delimited(lines, reshaped=reshaped)


def _refuse_key(key: str | None) -> None:
    if key is not None:
        raise ValueError(f"the file holds one unnamed array, so the key {key!r} does not apply")


def arrange(
    values: ArrayLike, *, shape: Sequence[int] | None = None, layer: int | None = None
) -> NDArray[np.float64]:
    """Check an array, refill it row by row into `shape`, and take index `layer` of axis 0."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"the array holds values of type {array.dtype}, not real numbers")
    if np.ma.is_masked(values):
        raise ValueError(f"{entry(np.ma.getmaskarray(values))} is masked")
    if array.size == 0:
        raise ValueError("the array is empty")
    if shape is not None:
        array = _reshape(array, tuple(map(operator.index, shape)))
    elif array.ndim < 2:
        raise ValueError(
            f"a flat list of {array.size} values needs shape= or --shape: (ny, nx) or (nz, ny, nx)"
        )
    if array.ndim > 3:
        raise ValueError(f"the array has shape {array.shape}; give a shape of two or three axes")
    if layer is not None:
        if array.ndim != 3:
            raise ValueError(f"a layer needs a 3D array, and this one has shape {array.shape}")
        if not 0 <= operator.index(layer) < len(array):
            raise ValueError(f"there is no layer {layer}: they run from 0 to {len(array) - 1}")
        array = array[operator.index(layer)]
    with np.errstate(over="ignore", invalid="ignore"):
        array = np.array(array, dtype=np.float64, order="C")
    for cause, bad in ("NaN", np.isnan(array)), ("infinite", np.isinf(array)):
        if bad.any():
            raise ValueError(f"{entry(bad)} is {cause}")
    return array


def entry(marked: NDArray[np.bool_]) -> str:
    """Name the first marked entry of an array, for a message."""
    index = [int(i) for i in np.unravel_index(np.argmax(marked), marked.shape)]
    count = np.count_nonzero(marked)
    return f"entry {index}" + (f" (the first of {count})" if count > 1 else "")


def _reshape(array: NDArray[Any], shape: tuple[int, ...]) -> NDArray[Any]:
    if not shape or min(shape) < 1:
        raise ValueError(f"a shape is made of positive lengths, unlike {shape}")
    if math.prod(shape) != array.size:
        raise ValueError(
            f"shape {shape} needs {math.prod(shape)} values, but there are {array.size}"
        )
    stored, wanted = ([n for n in lengths if n > 1] for lengths in (array.shape, shape))
    if stored != wanted and sorted(stored) == sorted(wanted):
        warnings.warn(
            f"the array is stored as {array.shape}, and shape {shape} refills it row by row; "
            "if its axes are in another order, transpose it instead",
            stacklevel=2,
        )
    return array.reshape(shape)
