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
        is_matlab = any("MATLAB_class" in each.attrs for each in found.values())
        is_matlab = is_matlab or str(path).lower().endswith(".mat")
        found = {name: item for name, item in found.items() if not (is_matlab and "/" in name)}
        sizes = {name: item.size if _is_real(item) else 0 for name, item in found.items()}
    # Beside a grid, a list is its coordinates.
    least = 2 if any(size > 1 and found[name].ndim > 1 for name, size in sizes.items()) else 1
    ends = [name for name in found if key and name.lower().endswith("/" + key.lower())]
    key = key and (ends[0] if len(ends) == 1 and key not in found else key.lstrip("/"))
    name = choose({n: size > 1 and found[n].ndim >= least for n, size in sizes.items()}, key)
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
    axes = [_coordinates(data, axis) for axis in range(data.ndim)]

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
        depths = np.arange(float(len(data))) if axes[0] is None else np.abs(axes[0] - axes[0][0])
        centres = [depths] * (data.ndim > 2) + [np.sort(axes[-2]), np.sort(axes[-1])]
        place = Place(tuple(map(edges_around, centres)))
    return Stored(Lazy(data.shape, read), name, "NODATA or NaN", place)


def _coordinates(data: Any, axis: int) -> NDArray[np.float64] | None:
    if not len(data.dims[axis]) or (scale := data.dims[axis][0]).shape != (data.shape[axis],):
        return None
    if axis < data.ndim - 1 and scale.name.rpartition("/")[2].lower() in _EAST:
        raise ValueError(f"x is not the last axis of {quoted(data.name)}; transpose it to (y, x)")
    check_size(scale.shape, quoted(scale.name))
    values = scale[:].astype(np.float64)
    return values if np.ptp(values) else None  # NetCDF gives an axis without any a scale of zeros.
