"""A coefficient that is stored with a mesh, on its cells or else on its points."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fx_l2rom.io.foreign import read_foreign
from fx_l2rom.io.places import Place, at_points
from fx_l2rom.io.stored import Stored
from fx_l2rom.io.text import parsing, quoted
from fx_l2rom.io.variables import choose

_KINDS = {b"# vtk": "vtk", b"<VTKFile": "vtu", b"<Xdmf": "xdmf", b"$MeshFormat": "gmsh"}
_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "pixel": 2, "polygon": 2}
_BOXES = ("quad", "pixel", "hexahedron", "voxel")


def read_cell_data(path: Path, key: str | None) -> Stored:
    """The values with their places: a grid if the cells are boxes of one, and else midpoints."""
    with path.open("rb") as stream:
        head = stream.read(2048)
    mesh = read_foreign(path, next(kind for mark, kind in _KINDS.items() if mark in head))
    assert mesh is not None
    on_cells = {name: not name.startswith(("gmsh:", "vtk")) for name in mesh.cell_data}
    on_points = {
        name: not any(on_cells.values()) and not name.startswith("gmsh:")
        for name in mesh.point_data
    }
    name = choose(on_points | on_cells, key)
    dimensions = [_DIMENSIONS.get(kind.rstrip("0123456789"), 3) for kind, _ in mesh.cells]
    top = [k for k, dimension in enumerate(dimensions) if dimension == max(dimensions)]
    with parsing("mesh"):
        points = np.asarray(mesh.points, dtype=np.float64)
        sizes, values = None, mesh.point_data.get(name)
        if name in on_cells:
            corners = [points[mesh.cells[k][1]] for k in top]
            points, sizes = (
                np.concatenate([f(each, axis=1) for each in corners]) for f in (np.mean, np.ptp)
            )
            values = np.concatenate([mesh.cell_data[name][k] for k in top])
    if values is None or values.size != len(points):
        raise ValueError(
            f"{quoted(name)} has several components; save the one that you want as a scalar"
        )
    if name in on_cells and not all(mesh.cells[k][0] in _BOXES for k in top):
        return Stored(values.ravel(), name, place=Place(points=points))
    array, place = at_points(points, values.ravel(), sizes)
    return Stored(array, name, "missing", place)
