"""Legacy DOLFIN's XML: a mesh of simplices, and its markers in the same file or in others.

meshio reads neither the markers of facets nor the form that DOLFIN itself writes.
"""

from __future__ import annotations

import warnings
from xml.etree.ElementTree import Element, fromstring

import basix
import numpy as np

from fx_l2rom.fem_io.mesh_files.elements import Block, Indices, MeshFile, dimension_of
from fx_l2rom.io.text import parsing, quoted

_SHAPES = ("point", "interval", "triangle", "tetrahedron")
_KINDS = ("vertex", "line", "triangle", "tetra")
_PLAIN = 2.0  # times as many stray markers: a numbering that is plainly the wrong one


def read_dolfin(text: str, tagged: MeshFile | None = None) -> MeshFile:
    """The mesh in a document with its markers, or the markers of the mesh that is `tagged`."""
    with parsing("DOLFIN XML"):
        if "<!ENTITY" in text:
            raise ValueError("XML entities are not supported")
        root = fromstring(text)
        element = root.find("mesh")
        if element is None and tagged is None:
            raise ValueError("it holds no mesh; give a file of markers as tags=")
        mesh = _mesh(element) if element is not None else tagged
        assert mesh is not None
        top = max(map(dimension_of, mesh.blocks))
        if mesh.blocks[0].kind != _KINDS[top]:
            raise ValueError("its markers need the mesh that they were made for, in DOLFIN XML")
        # DOLFIN sorts each cell's vertices, and numbers its facets after that.
        cells = np.sort(mesh.blocks[0].nodes, axis=1)
        blocks = [_by_cell(each, cells) for each in root.iter("mesh_value_collection")]
        functions = [
            each for tag in ("mesh_function", "meshfunction") for each in root.findall(tag)
        ]
        blocks += [_by_index(each, cells) for each in functions if each.find("entity") is not None]
    return MeshFile(mesh.points, [mesh.blocks[0], *blocks], {})


def _mesh(element: Element) -> MeshFile:
    shape = element.attrib["celltype"]
    if shape not in _SHAPES:
        raise ValueError(f"cells of type {quoted(shape)}; write the mesh with DOLFIN's XDMFFile")
    dimension = _SHAPES.index(shape)
    points = _indexed(element.findall("vertices/vertex"), list("xyz"[: int(element.attrib["dim"])]))
    cells = _indexed(element.findall(f"cells/{shape}"), [f"v{k}" for k in range(dimension + 1)])
    return MeshFile(
        points.astype(np.float64), [Block(_KINDS[dimension], cells.astype(np.int64))], {}
    )


def _attributes(items: list[Element], names: list[str]) -> np.ndarray:
    return np.array(
        [[item.attrib[name] for name in names] for item in items], dtype=object
    ).reshape(-1, len(names))


def _indexed(items: list[Element], names: list[str]) -> np.ndarray:
    """Return the items' attributes as text, in the order of their indices."""
    index = _attributes(items, ["index"])[:, 0].astype(np.int64)
    if not np.array_equal(np.sort(index), np.arange(len(items))):
        raise ValueError("its indices do not run from 0 without a gap")
    return _attributes(items, names)[np.argsort(index)]


def _block(nodes: Indices, texts: np.ndarray) -> Block:
    values = texts.astype(np.float64)
    if np.any(values != np.rint(values)):
        raise ValueError("its markers are not whole numbers")
    kept = values < 2**32 - 1  # The largest size_t stands for no marker.
    return Block(_KINDS[nodes.shape[1] - 1], nodes[kept], values[kept].astype(np.int64))


def _entities(cells: Indices, dimension: int) -> Indices:
    """Return the vertices (cells, entities of a cell, vertices), in DOLFIN's and Basix's order."""
    return cells[:, basix.topology(basix.CellType[_SHAPES[cells.shape[1] - 1]])[dimension]]


def _by_cell(collection: Element, cells: Indices) -> Block:
    rows = _attributes(collection.findall("value"), ["cell_index", "local_entity", "value"])
    entities, (cell, local) = (
        _entities(cells, int(collection.attrib["dim"])),
        rows[:, :2].astype(np.int64).T,
    )
    if len(rows) and (min(cell.min(), local.min()) < 0 or cell.max() >= len(cells)):
        raise ValueError(f"it marks cell {cell.max()}, and the mesh has {len(cells)}")
    return _block(entities[cell, local], rows[:, 2])


def _by_index(function: Element, cells: Indices) -> Block:
    """Read a value for each entity, as dolfin-convert writes them."""
    dimension, values = (
        int(function.attrib["dim"]),
        _indexed(function.findall("entity"), ["value"])[:, 0],
    )
    listed = _entities(cells, dimension).reshape(-1, dimension + 1)
    entities, first, counts = np.unique(listed, axis=0, return_index=True, return_counts=True)
    if len(values) != len(entities):
        raise ValueError(
            f"it has {len(values)} markers, and the mesh {len(entities)} entities of dimension "
            f"{dimension}"
        )
    if dimension in (0, cells.shape[1] - 1):
        return _block(cells if dimension else entities, values)
    # DOLFIN numbered facets as its cells met them until 2016, and by their vertices after. The file
    # does not say which, but markers lie on the boundary or form lines and surfaces.
    orders = np.arange(len(entities)), np.argsort(first)
    kinds, marks, sizes = np.unique(
        values.astype(np.float64), return_inverse=True, return_counts=True
    )
    is_marked = marks != (np.argmin(np.abs(kinds)) if 0 in kinds else sizes.argmax())
    strays = [_strays(entities[order][is_marked], counts[order][is_marked]) for order in orders]
    best, is_same = int(np.argmin(strays)), np.array_equal(marks[orders[1]], marks)
    if not is_same and max(strays) <= _PLAIN * min(strays):
        warnings.warn(
            "the markers do not show plainly how their facets are numbered, and are taken as "
            f"DOLFIN {('since 2017', 'before 2017')[best]} does; look at them, or write them again "
            "with File(...) << markers",
            stacklevel=2,
        )
    return _block(entities[orders[best]], values)


def _strays(marked: Indices, cells_beside: Indices) -> int:
    """Count the marked facets' loose ends, and those of inner facets twice."""
    ends = np.stack([np.delete(marked, k, axis=1) for k in range(marked.shape[1])], axis=1)
    _, inverse, uses = np.unique(
        ends.reshape(-1, ends.shape[2]), axis=0, return_inverse=True, return_counts=True
    )
    is_loose = (uses[inverse.ravel()] == 1).reshape(ends.shape[:2])
    return int(np.count_nonzero(is_loose) + np.count_nonzero(is_loose[cells_beside > 1]))
