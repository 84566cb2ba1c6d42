"""HDF5: plain data sets, MATLAB's v7.3, which reverses the axes, and NetCDF-4."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_bytes, check_size
from fx_l2rom.io.matlab import REAL_CLASS
from fx_l2rom.io.places import Place, ascending, edges_around
from fx_l2rom.io.stored import Lazy, Stored, without
from fx_l2rom.io.text import FilePath, parsing, quoted
from fx_l2rom.io.variables import choose

_NODATA = ("_FillValue", "missing_value", "nodata", "NODATA", "NODATA_value")
_EAST = ("x", "lon", "longitude", "easting")


def read_hdf5(path: FilePath, key: str | None, files: ExitStack) -> Stored:
    """One data set, by its path or by the last part of that."""
    try:
        import h5py
    except ImportError:
        raise ValueError("an HDF5 file needs h5py: pip install h5py") from None

    found: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and name[0] != "#" and not item.is_scale:
            found[name] = item

    with parsing("HDF5"):
        file = files.enter_context(h5py.File(path, "r"))
        file.visititems(visit)  # This follows no link to another file.
        is_matlab = str(path).lower().endswith(".mat") or any(
            "MATLAB_class" in each.attrs for each in found.values()
        )
        sizes = {name: item.size if _is_real(item) else 0 for name, item in found.items()}
    ends = [name for name in found if key and name.lower().endswith("/" + key.lower())]
    key = key and (ends[0] if len(ends) == 1 and key not in found else key.lstrip("/"))
    name = choose({name: size > 1 for name, size in sizes.items()}, key)
    data = found[name]
    if not (sizes[name] and data.ndim):
        raise ValueError(f"{quoted(name)} is not a full array of real numbers")
    check_bytes(8 * math.prod(data.chunks or ()), quoted(name))
    with parsing("HDF5"):
        return Stored(_matlab(data), name) if is_matlab else _plain(data, name)


def _is_real(item: Any) -> bool:
    if item.external or item.is_virtual or "MATLAB_empty" in item.attrs or not item.size:
        return False
    kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
    return item.dtype.kind in "biuf" and bool(REAL_CLASS.fullmatch(kind))


def _matlab(data: Any) -> Lazy:
    # MATLAB has no flat lists, and stores them as one row or column.
    is_flat = data.ndim == 2 and 1 in data.shape

    def read(index: int | slice) -> NDArray[Any]:
        with parsing("MATLAB v7.3"):
            if is_flat:
                return data[0, index] if data.shape[0] == 1 else data[index, 0]
            return data[..., index].T

    return Lazy((data.size,) if is_flat else data.shape[::-1], read)


def _plain(data: Any, name: str) -> Stored:
    marks = [float(np.ravel(data.attrs[key])[0]) for key in _NODATA if key in data.attrs]
    scale, offset = (
        float(np.ravel(data.attrs.get(*each))[0])
        for each in (("scale_factor", 1), ("add_offset", 0))
    )
    scales = [
        axis[0] if len(axis) and axis[0].shape == (n,) else None
        for axis, n in zip(data.dims, data.shape, strict=True)
    ]
    if any(
        each is not None and each.name.rpartition("/")[2].lower() in _EAST for each in scales[:-1]
    ):
        raise ValueError(f"x is not the last axis of {quoted(name)}; transpose it to (y, x)")
    check_size(
        [sum(each.size for each in scales if each is not None)], f"the axes of {quoted(name)}"
    )
    # NetCDF gives an axis without coordinates a scale of zeros.
    axes = [
        None if each is None or not np.ptp(own := each[:]) else own.astype(float) for each in scales
    ]

    def read(index: int | slice) -> NDArray[Any]:
        with parsing("HDF5"):
            values = without(data[index], *marks)
        if (scale, offset) != (1, 0):
            values = values * scale + offset
        # The layers keep their order in the file.
        for axis, own in list(enumerate(axes, -len(axes)))[-2:]:
            values = values if own is None else ascending(values, own, axis)[0]
        return values

    place = None
    if data.ndim > 1 and axes[-1] is not None and axes[-2] is not None:
        layers = [
            np.abs(own - own[0]) if own is not None else np.arange(float(n))
            for own, n in zip(axes[:-2], data.shape, strict=False)
        ]
        place = Place(tuple(map(edges_around, [*layers, np.sort(axes[-2]), np.sort(axes[-1])])))
    return Stored(Lazy(data.shape, read), name, "NODATA or NaN", place)
