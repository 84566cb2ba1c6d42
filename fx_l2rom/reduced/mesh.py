"""What a file keeps of the mesh under a field: enough to draw the field, and to know the mesh."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Numbers = NDArray[np.int32]

CORNERS = {
    "interval": 2,
    "triangle": 3,
    "quadrilateral": 4,
    "tetrahedron": 4,
    "hexahedron": 8,
    "prism": 6,
    "pyramid": 5,
}


@dataclass(frozen=True, eq=False)
class StoredMesh:
    """Cells of one `shape`, sorted by their midpoints, so that no partition changes their order."""

    shape: str
    nodes: Array  # (nodes, gdim)
    cells: Numbers  # (cells, k): in Basix's order, so the corners come before a curved cell's rest

    def __post_init__(self) -> None:
        if self.shape not in CORNERS:
            raise ValueError(f"cells are one of {tuple(CORNERS)}, not {self.shape!r}")
        if self.nodes.shape[1:] not in ((1,), (2,), (3,)) or not np.isfinite(self.nodes).all():
            raise ValueError("a mesh needs finite nodes of one to three coordinates")
        _check_cells(self.cells, len(self.nodes))
        if self.cells.shape[1] < CORNERS[self.shape]:
            raise ValueError(f"a {self.shape} has more than {self.cells.shape[1]} nodes")

    @property
    def corners(self) -> Numbers:
        """The nodes at each cell's corners."""
        return self.cells[:, : CORNERS[self.shape]]


@dataclass(frozen=True, eq=False)
class StoredPart:
    """One field of a space, which has several if it is mixed. It takes `nodes` × `size` entries.

    Its value at corner i of cell c is Σ_j weights[i, j] · (its value at node cells[c, j]).
    """

    element: str
    nodes: int
    size: int  # components at a node
    is_continuous: bool
    cells: Numbers  # (cells, k): the nodes that count at the corners; one for a piecewise constant
    weights: Array  # (corners, k)

    def __post_init__(self) -> None:
        _check_cells(self.cells, self.nodes)
        is_fitting = self.weights.shape[1:] == self.cells.shape[1:]
        if self.size < 1 or not is_fitting or not np.isfinite(self.weights).all():
            raise ValueError("a part needs components, and finite weights for each node of a cell")

    @property
    def is_cellwise(self) -> bool:
        """Whether it has one value in each cell."""
        return self.cells.shape[1] == 1


def _check_cells(cells: Numbers, nodes: int) -> None:
    if cells.ndim != 2 or cells.dtype.kind != "i" or not cells.size:
        raise ValueError(f"cells must be a table of integers, not {cells.shape} of {cells.dtype}")
    if cells.min() < 0 or cells.max() >= nodes:
        raise ValueError(f"a cell names a node that is not among the {nodes}")
