"""Coefficient arrays from any supported file, told apart by content."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.io.arrangement import Coefficient, arranged, request
from fx_l2rom.io.cell_data import read_cell_data
from fx_l2rom.io.delimited import read_delimited
from fx_l2rom.io.eclipse.deck import is_eclipse
from fx_l2rom.io.eclipse.properties import read_eclipse
from fx_l2rom.io.geostatistics import is_esri, is_gslib, read_esri, read_gslib
from fx_l2rom.io.hdf5 import read_hdf5
from fx_l2rom.io.images import IMAGES, read_image
from fx_l2rom.io.matlab import is_octave, read_mat5, read_octave
from fx_l2rom.io.npy import read_npy, read_npz
from fx_l2rom.io.stored import Request, Stored
from fx_l2rom.io.strangers import refuse_array
from fx_l2rom.io.text import FilePath, read_lines, reading
from fx_l2rom.io.vtk import STRUCTURED, read_vtk

_HDF5 = b"\x89HDF"
_MESHES = re.compile(
    rb"\A\s*# vtk DataFile|<VTKFile[^>]*\"UnstructuredGrid|<Xdmf|\A\s*\$MeshFormat"
)


def read_coefficient(path: FilePath, asked: Request) -> Coefficient:
    """Read an array, indexed [y, x] or [z, y, x], which may still lack some values."""
    with reading(path), ExitStack() as files:
        found = arranged(_stored(Path(path), asked, files), asked)
    return found.of_file(path)


def read_array(
    path: FilePath, *, shape: Sequence[int] | None = None, **options: Any
) -> NDArray[np.float64]:
    """Read a finite array. The options are those of `read_field`, but not `positive` by default."""
    return read_coefficient(path, request(shape=shape, **options)).whole()


def _stored(path: Path, asked: Request, files: ExitStack) -> Stored:
    # Looking ahead would eat the start of a pipe, so a pipe is taken for text.
    if path.is_file():
        stream = files.enter_context(path.open("rb"))
        head = stream.read(2048)
        stream.seek(0)
        if head.startswith(b"\x93NUMPY"):
            asked.refuse_key()
            return Stored(read_npy(stream))
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return read_npz(path, asked.key, files)
        if _HDF5 in (head[:4], head[512:516]):
            return read_hdf5(path, asked.key, files)
        if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
            return read_mat5(stream, asked.key)
        if IMAGES.match(head):
            asked.refuse_key()
            return read_image(path, files)
        if STRUCTURED.search(head):
            return read_vtk(path, asked.key)
        if _MESHES.search(head):
            return read_cell_data(path, asked.key)
        refuse_array(head)
    lines = read_lines(path)
    if is_octave(lines):
        return read_octave(lines, asked.key)
    if is_esri(lines):
        return read_esri(lines, asked)
    if is_gslib(lines):
        return read_gslib(lines, asked)
    if is_eclipse(lines, path.suffix.lower()):
        return read_eclipse(path, lines, asked)
    return read_delimited(lines, asked)
