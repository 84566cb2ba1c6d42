"""A grid and its arrays as one .vtu or .xdmf file, written array by array with NumPy alone."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TextIO
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.grid import Grid, Layer

Layers = Callable[[], Iterable[Layer]]

_BLOCK = 2**16  # numbers that are turned into text at once


class _Cell(NamedTuple):
    vtk: int
    xdmf: str
    corners: tuple[int, ...]  # Basix's numbers in the order of VTK, which XDMF shares


_CELLS = {
    "point": _Cell(1, "Polyvertex", (0,)),
    "interval": _Cell(3, "Polyline", (0, 1)),
    "triangle": _Cell(5, "Triangle", (0, 1, 2)),
    "quadrilateral": _Cell(9, "Quadrilateral", (0, 1, 3, 2)),
    "tetrahedron": _Cell(10, "Tetrahedron", (0, 1, 2, 3)),
    "hexahedron": _Cell(12, "Hexahedron", (0, 1, 3, 2, 4, 5, 7, 6)),
    "prism": _Cell(13, "Wedge", (0, 1, 2, 3, 4, 5)),
    "pyramid": _Cell(14, "Pyramid", (0, 1, 3, 2, 4)),
}


def write_vtu(stream: TextIO, grid: Grid, layers: Layers) -> None:
    """Write VTK's XML format, with binary arrays."""
    cell, (count, corners) = _CELLS[grid.shape], grid.cells.shape

    def array(name: str, values: NDArray[Any]) -> None:
        kind, code = ("Float64", "<f8") if values.dtype.kind == "f" else ("Int64", "<i8")
        data = values.astype(code).tobytes()
        width = f' NumberOfComponents="{values.shape[1]}"' if values.size > len(values) else ""
        stream.write(f'<DataArray type="{kind}" Name={_quoted(name)}{width} format="binary">')
        stream.write(base64.b64encode(len(data).to_bytes(8, "little") + data).decode())
        stream.write("</DataArray>\n")

    stream.write(
        '<?xml version="1.0" encoding="utf-8"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64">\n<UnstructuredGrid>\n'
        f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n<Points>\n'
    )
    array("Points", grid.points)
    stream.write("</Points>\n<Cells>\n")
    array("connectivity", grid.cells[:, cell.corners].ravel())
    array("offsets", corners * np.arange(1, count + 1))
    array("types", np.full(count, cell.vtk))
    stream.write("</Cells>\n")
    for section, is_cellwise in (("PointData", False), ("CellData", True)):
        stream.write(f"<{section}>\n")
        for layer in layers():
            if layer.is_cellwise == is_cellwise:
                array(layer.name, layer.values)
        stream.write(f"</{section}>\n")
    stream.write("</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def write_xdmf(stream: TextIO, grid: Grid, layers: Layers) -> None:
    """Write XDMF with its numbers as text inside, so that one file is all there is."""
    cell, (count, corners) = _CELLS[grid.shape], grid.cells.shape

    def item(tag: str, attributes: str, values: NDArray[Any]) -> None:
        kind = "Float" if values.dtype.kind == "f" else "Int"
        stream.write(
            f'<{tag} {attributes}>\n<DataItem Dimensions="{" ".join(map(str, values.shape))}" '
            f'NumberType="{kind}" Precision="8" Format="XML">\n'
        )
        write_rows(stream, values, " ")
        stream.write(f"</DataItem>\n</{tag}>\n")

    stream.write(
        '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
        '<Grid Name="mesh" GridType="Uniform">\n'
    )
    topology = f'TopologyType="{cell.xdmf}" NumberOfElements="{count}" NodesPerElement="{corners}"'
    item("Topology", topology, grid.cells[:, cell.corners])
    item("Geometry", 'GeometryType="XYZ"', grid.points)
    for layer in layers():
        is_scalar = layer.values.shape[1] == 1
        attributes = (
            f'Name={_quoted(layer.name)} AttributeType="{"Scalar" if is_scalar else "Vector"}" '
            f'Center="{"Cell" if layer.is_cellwise else "Node"}"'
        )
        item("Attribute", attributes, layer.values[:, 0] if is_scalar else layer.values)
    stream.write("</Grid>\n</Domain>\n</Xdmf>\n")


def write_rows(stream: TextIO, values: NDArray[Any], separator: str) -> None:
    """Write a line of numbers, which read back exactly, for each row."""
    width = int(np.prod(values.shape[1:]))
    line, step = separator.join(["%r"] * width) + "\n", max(1, _BLOCK // width)
    for start in range(0, len(values), step):
        block = values[start : start + step]
        stream.write(line * len(block) % tuple(block.ravel().tolist()))


def _quoted(name: str) -> str:
    # XML has no way at all to write most control characters.
    return quoteattr("".join(each if each.isprintable() else " " for each in name))
