"""VTK's XML files of structured grids: .vti, .vtr and .vts.

meshio does not read these, and VTK's own package is half a gigabyte.
"""

from __future__ import annotations

import base64
import lzma
import math
import re
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_bytes, check_size
from fx_l2rom.io.places import Array, Place, ascending, at_points, edges_around
from fx_l2rom.io.stored import Stored
from fx_l2rom.io.text import parsing, quoted
from fx_l2rom.io.variables import choose

STRUCTURED = re.compile(rb"<VTKFile[^>]*type=[\"'](ImageData|RectilinearGrid|StructuredGrid)")
_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


@dataclass(frozen=True)
class _Document:
    root: Element
    appended: bytes
    is_raw: bool

    def values(self, item: Element, count: int) -> NDArray[Any]:
        """Decode a DataArray that must have so many numbers."""
        check_size([count], quoted(item.get("Name", "the array")))
        order: Any = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        dtype, word = (
            np.dtype(name.lower()).newbyteorder(order)
            for name in (item.attrib["type"], self.root.get("header_type", "UInt32"))
        )
        if item.get("format") == "ascii":
            return np.array((item.text or "").split(), dtype=np.float64).reshape(count)
        is_appended = item.get("format") == "appended"
        data = (
            self.appended[int(item.attrib["offset"]) :]
            if is_appended
            else "".join((item.text or "").split()).encode()
        )
        is_text, size = not (is_appended and self.is_raw), count * dtype.itemsize

        def first(length: int, start: int = 0) -> tuple[bytes, int]:
            """Return so many bytes, and where the next begin if they were encoded apart."""
            end = start + (-(-length // 3) * 4 if is_text else length)
            return (base64.b64decode(data[start:end]) if is_text else data[start:end])[:length], end

        if (compressor := self.root.get("compressor")) is None:
            _, end = first(word.itemsize)
            is_apart = is_text and data[end - 1 : end] == b"="
            body = (
                first(size, end)[0] if is_apart else first(word.itemsize + size)[0][word.itemsize :]
            )
            return np.frombuffer(body, dtype, count)
        if compressor not in _INFLATERS:
            raise ValueError(f"{compressor} is not supported; save it with zlib")
        blocks = int(np.frombuffer(first(3 * word.itemsize)[0], word)[0])
        head, end = first((3 + blocks) * word.itemsize)
        lengths, inflated = np.frombuffer(head, word)[3:].tolist(), bytearray()
        packed, start = first(sum(lengths), end)[0], 0
        for length in lengths:
            if len(inflated) < size:
                inflated += _INFLATERS[compressor]().decompress(
                    packed[start : start + length], size - len(inflated)
                )
            start += length
        return np.frombuffer(inflated, dtype, count)


def read_vtk(path: Path, key: str | None) -> Stored:
    """One scalar array on the cells, or on the points if it is asked for or the cells have none."""
    check_bytes(path.stat().st_size, "the file")
    with parsing("VTK"):
        document = _document(path.read_bytes())
        (grid,) = (each for each in document.root if each.tag == document.root.get("type"))
        if len(pieces := grid.findall("Piece")) != 1:
            raise ValueError("it is in several pieces; save it from ParaView as one")
        extent = np.array(pieces[0].attrib["Extent"].split(), dtype=np.int64).reshape(3, 2)
        points = (np.diff(extent)[:, 0] + 1).tolist()
        arrays = {
            item.get("Name", ""): (item, kind == "CellData")
            for kind in ("PointData", "CellData")
            for item in pieces[0].findall(f"{kind}/DataArray")
            if not item.get("Name", "").startswith("vtk")
        }
    has_cells = any(on_cells for _, on_cells in arrays.values())
    name = choose({name: on_cells == has_cells for name, (_, on_cells) in arrays.items()}, key)
    item, on_cells = arrays[name]
    if item.get("NumberOfComponents", "1") != "1":
        raise ValueError(
            f"{quoted(name)} has several components; save the one that you want as a scalar"
        )
    shape = [max(n - on_cells, 1) for n in reversed(points)]
    with parsing("VTK"):
        values = document.values(item, math.prod(shape)).reshape(shape)
        if grid.tag == "StructuredGrid":
            nodes = document.values(pieces[0].findall("Points/DataArray")[0], 3 * math.prod(points))
            values, place = _curved(values, nodes.reshape(*points[::-1], 3).astype(float), on_cells)
            return Stored(values, name, place=place)
        edges = []
        for axis, nodes in enumerate(reversed(_axes(document, grid, extent))):
            values, nodes = ascending(values, nodes, axis)
            edges.append(nodes if on_cells and len(nodes) > 1 else edges_around(nodes))
    is_flat = points[2] == 1
    return Stored(values[0] if is_flat else values, name, place=Place(tuple(edges[is_flat:])))


def _document(data: bytes) -> _Document:
    head, tag, rest = data.partition(b"<AppendedData")
    if b"<!ENTITY" in head:
        raise ValueError("XML entities are not supported")
    attributes, _, appended = rest.partition(b"_")
    return _Document(fromstring(head + b"</VTKFile>" * bool(tag)), appended, b"raw" in attributes)


def _axes(document: _Document, grid: Element, extent: NDArray[np.int64]) -> list[Array]:
    """Return the nodes along x, y and z."""
    if grid.tag == "RectilinearGrid":
        items = zip(grid.findall("Piece/Coordinates/DataArray"), extent.tolist(), strict=True)
        return [document.values(item, high - low + 1).astype(float) for item, (low, high) in items]
    origin, spacing, turn = (
        np.array(grid.get(*each).split(), dtype=float)
        for each in (("Origin", "0 0 0"), ("Spacing", "1 1 1"), ("Direction", "1 0 0 0 1 0 0 0 1"))
    )
    if not np.allclose(np.abs(turn), np.eye(3).ravel()):
        raise ValueError("the image is turned; resample it along the axes")
    steps = np.where(spacing, spacing, 1.0) * turn[::4]
    return [
        o + h * np.arange(low, high + 1)
        for o, h, (low, high) in zip(origin, steps, extent, strict=True)
    ]


def _curved(values: NDArray[Any], nodes: Array, on_cells: bool) -> tuple[NDArray[Any], Place]:
    low = high = nodes
    for axis in (k for k in range(3) if on_cells and nodes.shape[k] > 1):
        nodes = (np.delete(nodes, 0, axis) + np.delete(nodes, -1, axis)) / 2
        low = np.minimum(np.delete(low, 0, axis), np.delete(low, -1, axis))
        high = np.maximum(np.delete(high, 0, axis), np.delete(high, -1, axis))
    return at_points(nodes.reshape(-1, 3), values.ravel(), (high - low).reshape(-1, 3))
