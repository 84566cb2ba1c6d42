"""XDMF files: one mesh under any name, and tags in its own grid or in others.

meshio reads only a file's single grid, and DOLFINx's reader must be told every name and may stop
one rank alone on a damaged file. So the grids are walked here, and h5py reads their data.
"""

import math
import re
import warnings
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import h5py
import numpy as np
from meshio import CellBlock
from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type
from numpy.typing import NDArray

from fx_l2rom.fem_io.mesh_files.elements import Block, MeshFile, is_whole
from fx_l2rom.io.limits import check_bytes, check_size
from fx_l2rom.io.text import parsing, quoted

_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def read_xdmf(text: str, folder: Path, tagged: MeshFile | None = None) -> MeshFile:
    """The mesh in an XDMF document whose HDF5 files lie relative to `folder`.

    A document of tags may leave its points to the mesh that is `tagged`.
    """
    with parsing("XDMF"):
        if "<!ENTITY" in text:
            raise ValueError("XML entities are not supported")
        root = fromstring(text)
        # A time series repeats its mesh at each step, or refers to a grid outside it.
        grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
        geometries = [item for grid in grids for item in grid.findall("Geometry/DataItem")]
        if (
            not (geometries or (tagged and grids))
            or root.find(".//Grid[@CollectionType='Spatial']") is not None
        ):
            raise ValueError("it needs one grid with a Topology and a Geometry")
        points = (
            tagged.points
            if tagged and not geometries
            else _data(geometries[0], folder).astype(np.float64)
        )
        if any(not np.array_equal(points, _data(other, folder)) for other in geometries[1:]):
            raise ValueError("it holds several meshes, or its coordinates in several arrays")
        blocks: list[Block] = []
        sources: dict[str, str] = {}
        for grid in grids:
            blocks += _blocks(grid, folder, sources, tagged is not None)
        groups = {
            name.attrib["key"]: (int(name.attrib["dim"]), int(name.text or ""))
            for note in root.findall(".//Grid/Information")
            if "<map " in (note.text or "")
            for name in fromstring(note.text or "")
        }
    return MeshFile(points, blocks, groups)


def _blocks(grid: Element, folder: Path, sources: dict[str, str], is_tags: bool) -> list[Block]:
    """A grid's elements and tags. `sources` records which attribute tags each kind of element."""
    topology = grid.findall("Topology")[0]
    kind = topology.get("TopologyType", topology.get("Type", ""))
    if kind.lower() not in (*_KINDS, "mixed"):
        raise ValueError(f"its topology {quoted(kind)} is not supported")
    stored = _data(topology.findall("DataItem")[0], folder)
    nodes = stored.astype(np.int64) - int(topology.get("BaseOffset", 0))
    if np.any(stored != np.rint(stored)):
        raise ValueError("its topology is not made of whole numbers")
    if kind.lower() == "mixed":
        parts = translate_mixed_cells(nodes.ravel())
    else:
        parts = [CellBlock(_KINDS[kind.lower()], nodes)]
    blocks = [Block(part.type, part.data) for part in parts]

    attributes = {a.get("Name", ""): a for a in grid.findall("Attribute[@Center='Cell']")}
    if "gmsh:physical" in attributes:
        attributes = {"gmsh:physical": attributes["gmsh:physical"]}
    attributes.pop("gmsh:geometrical", None)
    ends = np.cumsum([len(part) for part in parts])
    for name, attribute in attributes.items():
        values = _data(attribute.findall("DataItem")[0], folder).ravel()
        if (
            not (values.dtype.kind in "iu" or (is_tags and is_whole(values)))
            or len(values) != ends[-1]
        ):
            continue
        source = f"{grid.get('Name', '')}/{name}"
        for part, tags in zip(parts, np.split(values.astype(np.int64), ends[:-1]), strict=True):
            if (first := sources.setdefault(part.type, source)) != source:
                warnings.warn(f"the tags are {quoted(first)}, not {quoted(source)}", stacklevel=2)
                continue
            # To Gmsh, 0 means that the element is in no group. To DOLFIN, the largest size_t does.
            kept = ((tags != 0) | (name != "gmsh:physical")) & (
                (tags >= 0) | (values.dtype.kind != "u")
            )
            blocks.append(Block(part.type, part.data[kept], tags[kept]))
    return blocks


def _data(item: Element, folder: Path) -> NDArray[Any]:
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    if storage not in ("XML", "HDF") or "Reference" in item.attrib or len(item):
        raise ValueError("its data must be inline or in HDF5, without references")
    shape = [int(length) for length in item.attrib["Dimensions"].split()]
    if storage == "XML":
        # DOLFINx declares no type for its tags.
        declared = item.get("DataType", item.get("NumberType"))
        whole = declared != "Float" and re.search(r"[^-\d\s]", text) is None
        return np.array(text.split(), dtype=np.int64 if whole else np.float64).reshape(shape)
    name, _, inside = text.rpartition(":")
    with h5py.File(folder / name, "r") as file:
        dataset = file[inside]
        check_size(dataset.shape, quoted(inside))
        check_bytes(max(dataset.nbytes, 8 * math.prod(dataset.chunks or ())), quoted(inside))
        return np.asarray(dataset).reshape(shape)
