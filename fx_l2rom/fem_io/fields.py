"""Coefficient arrays laid over a mesh's bounding box, one value to a cell."""

import os
import warnings
from collections.abc import Sequence

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.distributed.dofs import bounding_box
from fx_l2rom.distributed.parallel import collective, on_root, total
from fx_l2rom.io.arrays import arrange, entry, read_array
from fx_l2rom.io.text import FilePath, reading

# Mesh generators place nodes to about 1e-12 of the domain's size.
_ON_BORDER = 1e-10
_ODD_ASPECT = 50


def read_field(
    path: FilePath | ArrayLike,
    space: fem.FunctionSpace,
    *,
    shape: Sequence[int] | None = None,
    key: str | None = None,
    layer: int | None = None,
    positive: bool = True,
) -> fem.Function:
    """Read a piecewise-constant coefficient from a file or an array. Collective.

    The array covers the mesh's bounding box and is indexed [y, x] or [z, y, x], with row 0 at the
    lowest y. A cell takes the value at its midpoint, and on a border between entries the upper one.

    Parameters
    ----------
    path
        Delimited text, ``.npy``, ``.npz``, MATLAB or Octave ``.mat``, or an Eclipse keyword file.
        Or the array itself, the same on every rank.
    space
        A scalar ``("DG", 0)`` space.
    shape
        ``(ny, nx)`` or ``(nz, ny, nx)``, filled row by row from the stored values.
    key
        The variable or keyword, in a file that holds several.
    layer
        The index, from 0, to take along the first axis of a 3D array.
    positive
        Whether to refuse values that are not positive, as a diffusion coefficient must.

    Returns
    -------
    dolfinx.fem.Function
        The coefficient, ghost cells included.
    """
    _check_space(space)
    array = load_array(space.mesh.comm, path, shape=shape, key=key, layer=layer, positive=positive)
    return _lay_over(array, space)


def load_array(
    comm: MPI.Comm,
    path: FilePath | ArrayLike,
    *,
    shape: Sequence[int] | None = None,
    key: str | None = None,
    layer: int | None = None,
    positive: bool = True,
) -> NDArray[np.float64]:
    """Read and check an array on rank 0, and give it, or the error, to every rank."""

    def load() -> NDArray[np.float64]:
        if isinstance(path, str | os.PathLike):
            array = read_array(path, shape=shape, key=key, layer=layer)
            with reading(path):
                return _positive(array) if positive else array
        if key is not None:
            raise ValueError(f"the key {key!r} applies to a file, not to an array")
        array = arrange(path, shape=shape, layer=layer)
        return _positive(array) if positive else array

    return on_root(comm, load)


def _positive(array: NDArray[np.float64]) -> NDArray[np.float64]:
    bad = array <= 0
    if bad.any():
        raise ValueError(
            f"{entry(bad)} is {array[bad][0]:g}, but a diffusion coefficient must be positive"
        )
    return array


def describe(array: NDArray[np.float64]) -> str:
    """An array's shape, range and contrast in a line."""
    low, high = float(array.min()), float(array.max())
    contrast = f", contrast {high / low:.3g}" if low > 0 else ""
    return f"shape {_times(array.shape)}, range {low:.7g} to {high:.7g}{contrast}"


def _lay_over(array: NDArray[np.float64], space: fem.FunctionSpace) -> fem.Function:
    """Give each cell the array's value at its midpoint. Collective."""
    comm, geometry = space.mesh.comm, space.mesh.geometry
    low, high = bounding_box(space.mesh)
    # The array's axes run z, y, x. A flat mesh that keeps three coordinates still takes a 2D array.
    axes = np.flatnonzero(high - low > _ON_BORDER * np.max(high - low))[::-1]
    low, high = low[axes], high[axes]
    with collective(comm):
        array = _with_dimension(np.asarray(array), len(axes))

    # Shape (cells, nodes of a cell, axes), with the bounding box scaled to the unit cube.
    nodes = ((geometry.x[:, axes] - low) / (high - low))[geometry.dofmaps[0]]
    rounding = 8 * np.finfo(geometry.x.dtype).eps * np.maximum(-low, high) / (high - low)
    position = (nodes.mean(axis=1) + _ON_BORDER + rounding) * array.shape
    index = np.minimum(position.astype(np.intp), np.subtract(array.shape, 1))
    field = fem.Function(space, name="coefficient")
    field.x.array[space.dofmap.list[:, 0]] = array[tuple(index.T)]

    widths = np.ptp(nodes[: space.dofmap.index_map.size_local], axis=1)
    sizes = widths.prod(axis=1)
    sums = total(comm, np.append(sizes @ widths, sizes.sum()))
    _warn_if_coarse(array.shape, sums[-1] / sums[:-1])
    _warn_if_implausible(array, high - low)
    return field


def _check_space(space: fem.FunctionSpace) -> None:
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f'a field needs a ("DG", 0) function space, not {type(space).__name__}')
    element, topology = space.ufl_element(), space.mesh.topology
    one_a_cell = space.dofmap.index_map.size_global == topology.index_map(topology.dim).size_global
    if element.embedded_superdegree != 0 or element.reference_value_shape or not one_a_cell:
        raise ValueError(
            f'a field needs a scalar ("DG", 0) space, not {element.family_name} of degree '
            f"{element.degree} and shape {element.reference_value_shape}; "
            "read it into one, and interpolate if you need another"
        )


def _with_dimension(array: NDArray[np.float64], dimension: int) -> NDArray[np.float64]:
    while array.ndim > dimension and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if array.ndim != dimension:
        advice = "pick one with layer= or --layer" if array.ndim == 3 else "give shape= or --shape"
        raise ValueError(
            f"the mesh is {dimension}D but the array has shape {array.shape}; {advice}"
        )
    return array


def _warn_if_coarse(shape: tuple[int, ...], cells_across: NDArray[np.float64]) -> None:
    if np.any(cells_across < (1 - 1e-6) * np.array(shape)):
        warnings.warn(
            f"the mesh is too coarse for the array: about {_times(np.rint(cells_across))} cells "
            f"lie over {_times(shape)} entries, so some entries are skipped",
            stacklevel=4,
        )


def _warn_if_implausible(array: NDArray[np.float64], extent: NDArray[np.float64]) -> None:
    if array.ndim < 2 or min(array.shape[-2:]) == 1:
        return
    rows, columns = array.shape[-2:]
    stretch = rows / columns * extent[-1] / extent[-2]
    if min(abs(np.log([rows / columns, stretch]))) > np.log(_ODD_ASPECT):
        cause = "it is far longer than wide, like a list that was wrapped into lines"
    elif _rows_are_swapped(array.ravel()[: rows * columns], rows, columns):
        cause = f"its values are much smoother in {columns} rows of {rows}"
    else:
        return
    warnings.warn(
        f"the array's shape {_times(array.shape)} looks implausible: {cause}; "
        "check shape= or --shape",
        stacklevel=4,
    )


def _rows_are_swapped(values: NDArray[np.float64], rows: int, columns: int) -> bool:
    """With the true row length, a row resembles the next one, and values jump at its end."""
    if min(rows, columns) < 10:
        return False
    values = np.log(values) if values.min() > 0 else values
    jumps = np.abs(np.diff(values))
    other, own = (np.abs(values[n:] - values[:-n]).mean() for n in (rows, columns))
    other_end, own_end = (jumps[n - 1 :: n].mean() for n in (rows, columns))
    return bool(max(other, jumps.mean()) < 0.6 * own and other_end > 1.5 * own_end)


def _times(lengths: ArrayLike) -> str:
    return " x ".join(f"{length:.0f}" for length in np.ravel(lengths))
