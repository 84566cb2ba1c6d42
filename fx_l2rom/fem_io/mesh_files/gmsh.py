"""Gmsh's .msh files, through meshio."""

import io
import re
import tempfile
from typing import Any

import meshio
import numpy as np

from fx_l2rom.fem_io.mesh_files.elements import Block, MeshFile
from fx_l2rom.io.limits import MAX_VALUES
from fx_l2rom.io.text import parsing, quoted

_GROUP_NAME = re.compile(rb'^\s*(\d)\s+(\d+)\s+"(.*)"', re.MULTILINE)


def read_gmsh(data: bytes, *, binary: bool) -> MeshFile:
    """The mesh in a Gmsh 2.2 or 4.1 file, with a tagged block for each physical group."""
    with parsing("Gmsh"):
        version, _, size = (word.decode() for word in _section(data, b"MeshFormat")[0].split()[:3])
        count_type = "u4" if size == "4" else "u8"
        if version not in ("2", "2.1", "2.2", "4.1"):
            raise ValueError(f"version {quoted(version)}; save it as 4.1 or 2.2")
        if b"$EndElements" not in data:
            raise ValueError("it has no elements, or is cut short")
        if b"$PartitionedEntities" in data:
            raise ValueError("it is partitioned; save it whole")
        _check_nodes(_section(data, b"Nodes")[0], version, binary, count_type)
        # meshio keeps only the first of an entity's groups and fails on an entity without one,
        # so it is given the file without them.
        names, data = _section(data, b"PhysicalNames")
        entities, data = _section(data, b"Entities")
        physical = _physical_tags(entities, binary, count_type) if entities else {}
        with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
            copy.write(data)
            copy.flush()
            mesh = meshio.gmsh.read(copy.name)
        blocks = []
        for index, cells in enumerate(mesh.cells):
            nodes = np.asarray(cells.data, dtype=np.int64)
            blocks.append(Block(cells.type, nodes))
            if "gmsh:physical" in mesh.cell_data:
                tags = np.abs(mesh.cell_data["gmsh:physical"][index])
                blocks.append(Block(cells.type, nodes[tags > 0], tags[tags > 0]))
            elif physical and len(nodes):
                entity = mesh.cell_data["gmsh:geometrical"][index][0]
                for tag in physical[cells.dim, entity]:
                    blocks.append(Block(cells.type, nodes, np.full(len(nodes), abs(tag))))
    found = _GROUP_NAME.findall(names)
    groups = {name.decode(errors="replace"): (int(dim), int(tag)) for dim, tag, name in found}
    return MeshFile(np.asarray(mesh.points, dtype=np.float64), blocks, groups)


def _section(data: bytes, name: bytes) -> tuple[bytes, bytes]:
    """A section's content, and the file without that section."""
    start = re.search(rb"\$" + name + rb"\r?\n", data)
    if start is None:
        return b"", data
    content, _, after = data[start.end() :].partition(b"$End" + name)
    return content, data[: start.start()] + after


def _check_nodes(section: bytes, version: str, binary: bool, count_type: str) -> None:
    """meshio allocates by the announced count and the largest number, and counts from 1."""
    if version == "4.1":
        header = np.frombuffer(section, count_type, 4) if binary else section.split(maxsplit=4)[:4]
        _, count, first, last = map(int, header)
    else:
        count = int(section.split(maxsplit=1)[0])
        odd = [] if binary else list(map(int, re.findall(rb"\n(0|\d{9,})\s", section)))
        first, last = min(odd, default=1), max(odd, default=1)
    if not 0 < count <= len(section) // 8:
        raise ValueError(f"it announces {count:,} nodes in {len(section):,} bytes")
    if first < 1 or last > MAX_VALUES:
        raise ValueError(f"nodes must be numbered from 1 to at most {MAX_VALUES:,}")


def _physical_tags(
    section: bytes, binary: bool, count_type: str
) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each (dimension, entity) in Gmsh 4.1's $Entities."""
    stream, words = io.BytesIO(section), iter(section.split())

    def take(kind: str, count: int) -> list[Any]:
        if binary:
            return np.frombuffer(stream.read(count * int(kind[1])), kind, count).tolist()
        return [(float if kind == "f8" else int)(next(words)) for _ in range(count)]

    tags = {}
    for dimension, count in enumerate(take(count_type, 4)):
        for _ in range(count):
            (entity,) = take("i4", 1)
            take("f8", 6 if dimension else 3)  # Its bounding box.
            tags[dimension, entity] = take("i4", *take(count_type, 1))
            if dimension:
                take("i4", *take(count_type, 1))  # The entities that bound it.
    return tags
