"""A file's elements, sorted into cells and tags and checked.

DOLFINx trusts its input: a bad cell stops or crashes only the rank that receives it.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType
from numpy.typing import NDArray

# meshio's name: the cell's shape, the degree of its geometry, and its number of nodes.
_KINDS = {
    "vertex": ("point", 1, 1),
    "line": ("interval", 1, 2),
    "line3": ("interval", 2, 3),
    "triangle": ("triangle", 1, 3),
    "triangle6": ("triangle", 2, 6),
    "quad": ("quadrilateral", 1, 4),
    "quad9": ("quadrilateral", 2, 9),
    "tetra": ("tetrahedron", 1, 4),
    "tetra10": ("tetrahedron", 2, 10),
    "hexahedron": ("hexahedron", 1, 8),
    "hexahedron27": ("hexahedron", 2, 27),
}
Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Block:
    """Elements of one of meshio's kinds: nodes (elements, n) in VTK's order, perhaps with tags."""

    kind: str
    nodes: Indices
    tags: Indices | None = None
    is_cell: bool = True  # if it has the highest dimension; else it only tags


@dataclass(frozen=True)
class MeshFile:
    """Points (nodes, 2 or 3), elements (perhaps repeated), and each group's dimension and tag."""

    points: NDArray[np.float64]
    blocks: list[Block]
    groups: dict[str, tuple[int, int]]


@dataclass(frozen=True)
class CheckedMesh:
    """Distinct cells in DOLFINx's node order, and by dimension the tagged entities and tags."""

    shape: str
    degree: int
    points: NDArray[np.float64]
    cells: Indices
    tags: dict[int, tuple[Indices, Indices]]
    groups: dict[str, tuple[int, int]]

    def emptied(self) -> "CheckedMesh":
        """The same description without any rows, for the ranks that did not read the file."""
        tags = {dim: (nodes[:0], values[:0]) for dim, (nodes, values) in self.tags.items()}
        return replace(self, points=self.points[:0], cells=self.cells[:0], tags=tags)


def checked(file: MeshFile) -> CheckedMesh:
    """Take the elements of highest dimension as the cells, and every tagged element as a tag."""
    blocks = [block for block in file.blocks if len(block.nodes)]
    for block in blocks:
        check_block(block, len(file.points))
    dimension = max((dimension_of(block) for block in blocks if block.is_cell), default=0)
    if dimension == 0:
        raise ValueError("the mesh has no cells")
    kind, cells = _joined([b for b in blocks if b.is_cell and dimension_of(b) == dimension])
    shape, degree, _ = _KINDS[kind]
    topology = basix.topology(basix.CellType[shape])
    cells = cells[np.sort(np.unique(_identify(cells), return_index=True)[1])]
    used = np.unique(cells)
    points = _coordinates(file.points, used, dimension)
    _check_cells(cells, topology, file.points)

    tags = {}
    for dim in range(dimension + 1):
        tagged = [
            block for block in blocks if block.tags is not None and dimension_of(block) == dim
        ]
        if tagged:
            nodes, values = _tags(tagged, _entities(cells, topology[dim]), file)
            tags[dim] = np.searchsorted(used, nodes), values
    return CheckedMesh(shape, degree, points, np.searchsorted(used, cells), tags, file.groups)


def is_whole(values: NDArray[Any]) -> bool:
    """Whether floating-point numbers could be tags."""
    return values.dtype.kind == "f" and bool(
        np.all((np.abs(values) < 2**31) & (values == np.rint(values)))
    )


def dimension_of(block: Block) -> int:
    if block.kind not in _KINDS:
        raise ValueError(
            f"elements of kind {block.kind!r} are not supported: use triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of first or complete second order; Gmsh can remesh them"
        )
    return len(basix.topology(basix.CellType[_KINDS[block.kind][0]])) - 1


def check_block(block: Block, points: int) -> None:
    dimension_of(block)
    if block.nodes.shape[1:] != (_KINDS[block.kind][2],):
        raise ValueError(f"the {block.kind} elements have nodes of shape {block.nodes.shape}")
    if block.nodes.min() < 0 or block.nodes.max() >= points:
        raise ValueError(f"a {block.kind} element names a node that the file does not have")
    if block.tags is not None and np.any(block.tags != block.tags.astype(np.int32)):
        raise ValueError("a tag does not fit 32 bits")


def _joined(blocks: list[Block]) -> tuple[str, Indices]:
    """The one kind of these blocks, and their nodes in DOLFINx's order."""
    kinds = sorted({block.kind for block in blocks})
    if len(kinds) > 1:
        raise ValueError(
            f"a mesh that mixes {' and '.join(kinds)} elements is not supported; split them into "
            "simplices, as ParaView's Tetrahedralize does"
        )
    shape, _, count = _KINDS[kinds[0]]
    nodes = np.concatenate([block.nodes for block in blocks]).astype(np.int64)
    return kinds[0], nodes if count == 1 else nodes[:, cell_perm_vtk(CellType[shape], count)]


def _identify(nodes: Indices) -> Indices:
    """Number rows from 0, so that two share a number when they hold the same nodes."""
    rows = np.sort(nodes, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), dtype=np.int64)
    numbers[order[1:]] = np.cumsum(np.any(rows[order[1:]] != rows[order[:-1]], axis=1))
    return numbers


def _entities(cells: Indices, local: list[list[int]]) -> Indices:
    return cells[:, local].reshape(-1, len(local[0]))


def _coordinates(points: NDArray[np.float64], used: Indices, dimension: int) -> NDArray[np.float64]:
    """The nodes in use, without trailing coordinates that are zero throughout."""
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise ValueError(f"coordinates of shape {points.shape} do not suit {dimension}D cells")
    points = points[used]
    if not np.isfinite(points).all():
        raise ValueError("a node's coordinate is NaN or infinite")
    zero = 1e-12 * np.ptp(points, axis=0).max()
    while points.shape[1] > dimension and np.abs(points[:, -1]).max() <= zero:
        points = points[:, :-1]
    return np.ascontiguousarray(points)


def _check_cells(
    cells: Indices, topology: list[list[list[int]]], points: NDArray[np.float64]
) -> None:
    repeated = np.any(np.diff(np.sort(cells, axis=1), axis=1) == 0, axis=1)
    if repeated.any():
        raise ValueError(f"the cell at {points[cells[repeated][0, 0]]} names a node twice")
    facets = _entities(cells, topology[-2])
    numbers = _identify(facets)
    crowded = np.bincount(numbers)[numbers] > 2
    if crowded.any():
        raise ValueError(f"more than two cells share the facet at {points[facets[crowded][0, 0]]}")


def _tags(blocks: list[Block], existing: Indices, file: MeshFile) -> tuple[Indices, Indices]:
    """Tagged entities, each once. `existing` has the vertices of all entities of this dimension."""
    kind, nodes = _joined(blocks)
    values = np.concatenate([block.tags for block in blocks if block.tags is not None])
    numbers = _identify(np.concatenate([nodes[:, : existing.shape[1]], existing]))
    numbers, known = numbers[: len(nodes)], numbers[len(nodes) :]
    names = {tag: n for n, (dim, tag) in file.groups.items() if dim == dimension_of(blocks[0])}

    def listed(tags: Indices) -> str:
        return ", ".join(repr(names.get(tag, tag)) for tag in np.unique(tags).tolist()[:20])

    _, group, sizes = np.unique(values, return_inverse=True, return_counts=True)
    order = np.lexsort((values, sizes[group]))
    _, first, inverse = np.unique(numbers[order], return_index=True, return_inverse=True)
    kept = order[first]
    overruled = values[order][values[order] != values[kept][inverse]]
    if len(overruled):
        warnings.warn(
            f"{kind} elements of the groups {listed(overruled)} are in other groups too; "
            "an element carries one tag, that of its smallest group",
            stacklevel=2,
        )
    inside = np.isin(numbers[kept], known)
    if not (inside.any() or blocks[0].is_cell):
        raise ValueError(f"none of the tagged {kind} elements is part of this mesh")
    if not inside.all():
        warnings.warn(
            f"{kind} elements of the groups {listed(values[kept[~inside]])} are not part of any "
            "cell and are left out",
            stacklevel=2,
        )
    return nodes[kept[inside]], values[kept[inside]]
