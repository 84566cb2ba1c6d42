"""A mesh from a file of any kind, joined with the tags of other files."""

from __future__ import annotations

import gzip
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fx_l2rom.fem_io.mesh_files.dolfin import read_dolfin
from fx_l2rom.fem_io.mesh_files.elements import Block, Indices, MeshFile, check_block, dimension_of
from fx_l2rom.fem_io.mesh_files.gmsh import read_gmsh
from fx_l2rom.fem_io.mesh_files.others import from_meshio
from fx_l2rom.fem_io.mesh_files.xdmf import read_xdmf
from fx_l2rom.io.foreign import read_foreign
from fx_l2rom.io.limits import MAX_TEXT_BYTES, check_bytes
from fx_l2rom.io.strangers import no_mesh
from fx_l2rom.io.text import decode, parsing, read_lines, reading

_MARKERS = ("_physical_region", "_facet_region")  # the names that dolfin-convert and RBniCS give
_SAME = 1e-6  # of the mesh's size: a node that was stored in single precision


def read_files(path: Path, tags: Sequence[Path] | None) -> MeshFile:
    """The tags of a later file replace those that earlier ones have in the same dimension."""
    with reading(path):
        mesh = _read(path, None)
    if tags is None and (xml := re.fullmatch(r"(.*)(\.xml(\.gz)?)", path.name)):
        tags = [own for end in _MARKERS if (own := path.with_name(xml[1] + end + xml[2])).is_file()]
    joined = mesh
    for other in tags or ():
        with reading(other):
            found = _read(other, mesh)
            blocks = _renumbered(found, mesh)
        dimensions = set(map(dimension_of, blocks))
        kept = [
            replace(b, tags=None) if dimension_of(b) in dimensions else b for b in joined.blocks
        ]
        # The cells stay the mesh's own, whatever elements the other file has.
        blocks = [replace(block, is_cell=False) for block in blocks]
        joined = MeshFile(mesh.points, kept + blocks, joined.groups | found.groups)
    return joined


def _read(path: Path, tagged: MeshFile | None) -> MeshFile:
    if path.is_dir():
        raise no_mesh(path)
    with path.open("rb") as stream:
        head = stream.read(4096)
    if re.search(rb"\$MeshFormat\s+(2|4\.1)\S* +1 ", head):
        check_bytes(path.stat().st_size, "the file")
        return read_gmsh(path.read_bytes(), binary=True)
    if path.name.lower().endswith(".xml.gz"):
        with parsing("gzip"), gzip.open(path) as packed:
            data = packed.read(MAX_TEXT_BYTES + 1)
        if len(data) > MAX_TEXT_BYTES:
            raise ValueError(f"it unpacks to too much; the limit is {MAX_TEXT_BYTES:,} bytes")
        return read_dolfin(decode(data), tagged)
    start = head.replace(b"\0", b"")  # as in UTF-16
    is_gmsh = b"$MeshFormat" in start and not re.search(rb"\$MeshFormat\s+4(\.0)?\s", start)
    if is_gmsh or b"<Xdmf" in start or b"<dolfin" in start:
        text = "\n".join(filter(None, map(str.strip, read_lines(path)))) + "\n"
        if is_gmsh:
            return read_gmsh(text[text.index("$MeshFormat") :].encode(), binary=False)
        return (
            read_xdmf(text, path.parent, tagged) if b"<Xdmf" in start else read_dolfin(text, tagged)
        )
    if path.suffix.lower() == ".msh" and not re.match(rb"\s*[($]", start):
        raise no_mesh(path)  # It is not Fluent's either.
    contents = read_foreign(path, "gmsh" if b"$MeshFormat" in start else "")
    if contents is None:
        raise no_mesh(path)
    with parsing("mesh"):
        return from_meshio(contents, is_tags=tagged is not None)


def _renumbered(found: MeshFile, mesh: MeshFile) -> list[Block]:
    """Return the tagged elements with the mesh's numbers for their nodes."""
    blocks = [block for block in found.blocks if block.tags is not None and len(block.nodes)]
    if not blocks:
        raise ValueError("it holds no tags: no whole numbers on cells or facets")
    for block in blocks:
        check_block(block, len(found.points))
    if np.array_equal(found.points, mesh.points):
        return blocks
    return [replace(block, nodes=_matched(found, block.nodes, mesh)) for block in blocks]


def _matched(found: MeshFile, nodes: Indices, mesh: MeshFile) -> Indices:
    from scipy.spatial import KDTree

    own, theirs = (
        np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (mesh.points, found.points[nodes.ravel()])
    )
    distances, numbers = KDTree(own).query(theirs)
    if (far := distances > _SAME * np.ptp(own, axis=0).max() + 1e-14 * np.abs(own).max()).any():
        raise ValueError(f"it has a node at {theirs[far][0].tolist()}, where the mesh has none")
    return numbers.reshape(nodes.shape)
