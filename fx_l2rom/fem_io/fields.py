"""Coefficients with one value to a cell: from a file, from an array, or by the cells' tags."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.distributed.parallel import on_root
from fx_l2rom.fem_io.overlay import lengths, overlay
from fx_l2rom.io.arrangement import Coefficient, arranged, given, request
from fx_l2rom.io.arrays import read_coefficient
from fx_l2rom.io.stored import Request
from fx_l2rom.io.text import FilePath


def read_field(
    path: FilePath | ArrayLike,
    space: fem.FunctionSpace,
    *,
    shape: Sequence[int] | None = None,
    key: str | None = None,
    layer: int | None = None,
    positive: bool = True,
    fill: float | None = None,
) -> fem.Function:
    """Read a piecewise-constant coefficient from a file or an array. Collective.

    The array covers the mesh's bounding box and is indexed [y, x] or [z, y, x], with row 0 at the
    lowest y. A cell takes the value at its midpoint, and on a border between entries the upper one.
    Maps and images, which start in the north, are turned to suit.

    Parameters
    ----------
    path
        Text, NumPy, MATLAB, HDF5, Eclipse, ESRI, GSLIB, VTK or a grey image; see
        docs/input-files.md. Or the array itself, the same on every rank.
    space
        A scalar ``("DG", 0)`` space.
    shape
        ``(ny, nx)`` or ``(nz, ny, nx)``, filled row by row from the stored values.
    key
        The variable, keyword or column, in a file that holds several. Without it, the one that is
        taken is named on standard error.
    layer
        The index, from 0, to take along the first axis of a 3D array.
    positive
        Whether to refuse values that are not positive, as a diffusion coefficient must.
    fill
        The value for entries that are inactive, NODATA or NaN, and if `positive` for zeros. Without
        it, a cell on such an entry is an error.

    Returns
    -------
    dolfinx.fem.Function
        The coefficient, ghost cells included.
    """
    _check_space(space)
    comm = space.mesh.comm
    found = load_coefficient(
        comm, path, request(key=key, shape=shape, layer=layer, fill=fill, positive=positive)
    )
    if found.name and key is None and comm.rank == 0:
        print(f"fx_l2rom: took {found.name!r} from {path!s}", file=sys.stderr)
    values = overlay(found.values, space.mesh)
    if comm.allreduce(bool(np.isnan(values).any()), op=MPI.LOR):
        raise ValueError(found.fault)
    return _function(space, values)


def by_tag(
    space: fem.FunctionSpace,
    tags: MeshTags | MeshData,
    values: Mapping[int | str, Any],
    default: Any = None,
) -> Any:
    """Return a coefficient or target that has one value on the cells of each tag. Collective.

    Parameters
    ----------
    space
        A scalar ``("DG", 0)`` space.
    tags
        The cells' tags, or all that `read_mesh` returned, which lets `values` use the groups'
        names.
    values
        For each tag a number, or a UFL expression, which may hold parameters.
    default
        The value on all other cells. Without it there must be none.

    Returns
    -------
    dolfinx.fem.Function or a UFL expression
        A Function if all values are numbers.
    """
    _check_space(space)
    mesh, groups = space.mesh, {}
    if isinstance(tags, MeshData):
        groups = {
            name: group.tag
            for name, group in tags.physical_groups.items()
            if group.dim == mesh.topology.dim
        }
        tags = tags.cell_tags
    if (
        not isinstance(tags, MeshTags)
        or tags.dim != mesh.topology.dim
        or tags.topology is not mesh.topology._cpp_object
    ):
        raise ValueError("by_tag needs tags of the cells of the space's own mesh")
    present = sorted(set().union(*mesh.comm.allgather(np.unique(tags.values).tolist())))
    numbers = [groups.get(tag, tag) if isinstance(tag, str) else tag for tag in values]
    for tag, number in zip(values, numbers, strict=True):
        if number not in present or numbers.count(number) > 1:
            cause = (
                "is given twice"
                if number in present
                else f"is not among the cells' tags {[*present, *groups]}"
            )
            raise ValueError(f"the tag {tag!r} {cause}")
    # Each cell's place in `values`. The owner's tag holds, since ghosts need not be tagged.
    places = _function(space, len(values))
    for place, number in enumerate(numbers):
        places.x.array[space.dofmap.list[tags.find(number), 0]] = place
    places.x.scatter_forward()
    index, choices = (
        places.x.array[space.dofmap.list[:, 0]].astype(np.intp),
        [*values.values(), default],
    )
    if default is None and mesh.comm.allreduce(bool((index == len(values)).any()), op=MPI.LOR):
        others = [tag for tag in present if tag not in numbers] or "none"
        raise ValueError(f"cells with the tags {others} have no value; add them, or give a default")
    plain = [float(each) if isinstance(each, Real) else 0.0 for each in choices]
    if not np.isfinite(plain).all():
        raise ValueError("the values must be finite")
    terms = [
        _function(space, index == k) * each
        for k, each in enumerate(choices)
        if not isinstance(each, Real | None)
    ]
    if any(plain) or not terms:
        terms.append(_function(space, np.array(plain)[index]))
    return sum(terms[1:], terms[0])


def load_coefficient(comm: MPI.Comm, path: FilePath | ArrayLike, asked: Request) -> Coefficient:
    """Read and check an array on rank 0, and give it, or the error, to every rank."""

    def load() -> Coefficient:
        if isinstance(path, str | os.PathLike):
            return read_coefficient(path, asked)
        if asked.key is not None:
            raise ValueError(f"the key {asked.key!r} applies to a file, not to an array")
        return arranged(given(path), asked)

    return on_root(comm, load)


def describe(array: NDArray[np.float64]) -> str:
    """An array's shape, range and contrast in a line."""
    low, high = float(array.min()), float(array.max())
    contrast = f", contrast {high / low:.3g}" if low > 0 else ""
    return f"shape {lengths(array.shape)}, range {low:.7g} to {high:.7g}{contrast}"


def _function(space: fem.FunctionSpace, values: ArrayLike) -> fem.Function:
    field = fem.Function(space, name="coefficient")
    field.x.array[space.dofmap.list[:, 0]] = values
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
