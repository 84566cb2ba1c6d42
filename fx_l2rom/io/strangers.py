"""Files that we know by sight but cannot read, and the way to convert each."""

from __future__ import annotations

import re
from pathlib import Path

_RASTER = "convert it with gdal_translate -of AAIGrid"
_ARRAYS = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf": ("a compressed file", "unpack it first"),
    rb"CDF[\x01\x02\x05]": ("classic NetCDF", "convert it with nccopy -k nc4"),
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook", "save it as CSV"),
    rb"PAR1": ("a Parquet table", "save it as CSV"),
    rb"\0\0\0\x10[A-Z ]{8}": (
        "Eclipse's binary output",
        "give the deck, or export the keyword as GRDECL",
    ),
    rb"\xb2\x11\x17\x5d": ("a binary SGeMS object", "save it as GSLIB"),
    rb"roff-(asc|bin)": ("a ROFF grid", "export the property as GRDECL"),
    rb"DS(AA|BB|RB)": ("a Surfer grid", _RASTER),
    rb"(?i)\s*(proj|north)\s*:\s*[-\d]": ("a GRASS grid", _RASTER),
    rb"(?s)(![^\n]*\n)*@[^\n]*GRID": ("a ZMAP grid", _RASTER),
    rb"(?s).{0,200}<VTKFile[^>]*\"(P[A-Z]|Poly|Collection|vtk)": (
        "a VTK file of pieces or polygons",
        "save it from ParaView as one .vtu",
    ),
}
_BY_GMSH = "open it in Gmsh, mesh it if need be, and save it as .msh"
_BY_PARAVIEW = "open it in ParaView, apply Append Datasets, and save it as .vtu"
_MESHES = {
    ".geo": ("a Gmsh script", "mesh it with gmsh -2 or gmsh -3"),
    ".step .stp .iges .igs .brep": ("a CAD model", _BY_GMSH),
    ".unv .neu": ("an I-DEAS or Gambit mesh", _BY_GMSH),
    ".h5 .hdf5": ("bare HDF5", "give the .xdmf file that describes it"),
    ".vti .vtr .vts .vtp .pvd .pvtu .vtm .vtkhdf": (
        "a VTK file, but no unstructured grid",
        _BY_PARAVIEW,
    ),
    ".bp .foam .cas .case": ("a solver's output", _BY_PARAVIEW),
    ".mph .mphtxt .mphbin": ("a COMSOL file", "export its mesh as NASTRAN (.nas)"),
    ".grdecl .egrid .data": (
        "an Eclipse grid",
        "make a box with dolfinx.mesh.create_box, and give the deck to read_field",
    ),
}


def refuse_array(head: bytes) -> None:
    """Raise an error if a file that begins so is known to hold no array that we read."""
    for pattern, (name, advice) in _ARRAYS.items():
        if re.match(pattern, head):
            raise ValueError(f"this looks like {name}, which is not read; {advice}")


def no_mesh(path: Path) -> ValueError:
    """Return the error for a file that no reader of meshes takes."""
    for suffixes, (name, advice) in _MESHES.items():
        if path.suffix.lower() in suffixes.split():
            return ValueError(f"this looks like {name}, which is not read as a mesh; {advice}")
    return ValueError(
        "this is neither a Gmsh (.msh) nor an XDMF or DOLFIN mesh, nor one that meshio knows by "
        f"the suffix {path.suffix!r}; give it its usual suffix, or {_BY_GMSH}"
    )
