"""The other formats that meshio reads, each of which has its own way to tag an element."""

from __future__ import annotations

import re
import warnings

import numpy as np

from fx_l2rom.fem_io.mesh_files.elements import Block, MeshFile, dimension_of, is_whole
from fx_l2rom.io.foreign import Contents

_TAGS = re.compile(r"gmsh:physical|\w+:(ref|tag|material|index)|cell_tags|CellEntityIds")
_AS_KNOWN = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}


def from_meshio(mesh: Contents, *, is_tags: bool = False) -> MeshFile:
    """Take the tags from an array of integers on the cells, or else number the named sets."""
    blocks = []
    for kind, nodes in mesh.cells:
        kind, order = _AS_KNOWN.get(kind, (kind, slice(None)))
        blocks.append(
            Block(
                kind,
                np.asarray(nodes, dtype=np.int64)[:, order]
                if "polyhedron" not in kind
                else np.empty((0, 0), np.int64),
            )
        )
    dimensions, tagged = list(map(dimension_of, blocks)), []
    groups: dict[str, tuple[int, int]] = {}
    if name := _tag_array(mesh, is_tags):
        for block, dimension, values in zip(blocks, dimensions, mesh.cell_data[name], strict=True):
            tags = np.asarray(values).ravel().astype(np.int64)
            kept = (tags != 0) | (name not in ("gmsh:physical", "cell_tags"))
            tagged.append(Block(block.kind, block.nodes[kept], tags[kept]))
            groups |= {
                n: (dimension, tag)
                for tag, names in mesh.families.items()
                if tag in tags
                for n in names
            }
        groups |= {
            n: (int(v[1]), int(v[0]))
            for n, v in mesh.field_data.items()
            if np.shape(v) == (2,) and name == "gmsh:physical"
        }
    else:
        sets = (pair for pair in mesh.cell_sets.items() if not pair[0].startswith("gmsh:"))
        for tag, (label, members) in enumerate(sets, 1):
            for block, dimension, rows in zip(blocks, dimensions, members, strict=False):
                if rows is not None and len(rows):
                    tagged.append(
                        Block(
                            block.kind,
                            block.nodes[np.asarray(rows, dtype=np.int64)],
                            np.full(len(rows), tag),
                        )
                    )
                    groups[label] = dimension, tag
    return MeshFile(np.asarray(mesh.points, dtype=np.float64), blocks + tagged, groups)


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
