"""The other formats that meshio reads, each of which has its own way to tag an element."""

from __future__ import annotations

import re
import warnings

import numpy as np

from fx_l2rom.fem_io.mesh_files.elements import Block, MeshFile, dimension_of, is_whole
from fx_l2rom.io.foreign import Contents

_TAGS = re.compile(r"gmsh:physical|\w+:(ref|tag|material|index)|cell_tags|CellEntityIds")
_AS_KNOWN = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}

Groups = dict[str, tuple[int, int]]


def from_meshio(mesh: Contents, *, is_tags: bool = False) -> MeshFile:
    """Take the tags from an array of integers on the cells, or else number the named sets."""
    blocks = []
    for kind, nodes in mesh.cells:
        kind, order = _AS_KNOWN.get(kind, (kind, slice(None)))
        dimension_of(Block(kind, nodes))  # This refuses polyhedra, whose nodes are no array.
        blocks.append(Block(kind, np.asarray(nodes, dtype=np.int64)[:, order]))
    name = _tag_array(mesh, is_tags)
    tagged, groups = _by_array(mesh, blocks, name) if name else _by_sets(mesh, blocks)
    return MeshFile(np.asarray(mesh.points, dtype=np.float64), blocks + tagged, groups)


def _by_array(mesh: Contents, blocks: list[Block], name: str) -> tuple[list[Block], Groups]:
    tagged, groups = [], Groups()
    for block, values in zip(blocks, mesh.cell_data[name], strict=True):
        tags = np.asarray(values).ravel().astype(np.int64)
        # To Gmsh and MED, 0 means that the element is in no group.
        kept = (tags != 0) | (name not in ("gmsh:physical", "cell_tags"))
        tagged.append(Block(block.kind, block.nodes[kept], tags[kept]))
        for tag, labels in mesh.families.items():
            groups |= {label: (dimension_of(block), int(tag)) for label in labels if tag in tags}
    if name == "gmsh:physical":
        groups = {label: (int(dim), int(tag)) for label, (tag, dim) in mesh.field_data.items()}
    return tagged, groups


def _by_sets(mesh: Contents, blocks: list[Block]) -> tuple[list[Block], Groups]:
    tagged, groups = [], {}
    sets = (pair for pair in mesh.cell_sets.items() if not pair[0].startswith("gmsh:"))
    for tag, (label, members) in enumerate(sets, 1):
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                nodes = block.nodes[np.asarray(rows, dtype=np.int64)]
                tagged.append(Block(block.kind, nodes, np.full(len(rows), tag)))
                groups[label] = dimension_of(block), tag
    return tagged, groups


def _tag_array(mesh: Contents, is_tags: bool) -> str | None:
    def suits(parts: list[np.ndarray]) -> bool:
        sizes = [np.size(part) for part in parts] == [len(nodes) for _, nodes in mesh.cells]
        return sizes and all(
            np.asarray(p).dtype.kind in "iu" or (is_tags and is_whole(np.asarray(p))) for p in parts
        )

    names = [name for name, parts in mesh.cell_data.items() if suits(parts)]
    names = [*filter(_TAGS.fullmatch, names)] or [
        name for name in names if not re.match(r"gmsh:|vtk", name)
    ]
    if len(names) > 1:
        warnings.warn(f"the tags are {names[0]!r}, not {names[1]!r}", stacklevel=2)
    return names[0] if names else None
