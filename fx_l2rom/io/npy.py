"""NumPy's .npy and .npz files, sized up from their headers and never unpickled."""

import math
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_bytes, check_size
from fx_l2rom.io.text import FilePath, parsing, quoted
from fx_l2rom.io.variables import choose


def read_npy(stream: IO[bytes], what: str = "the array") -> NDArray[Any]:
    """The array in an open .npy file."""
    shape, dtype = _header(stream)
    if dtype.kind not in "biuf":
        raise ValueError(f"{what} holds values of type {dtype}, not real numbers")
    check_size(shape, what)
    with parsing("NumPy"):
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def read_npz(path: FilePath, key: str | None) -> NDArray[Any]:
    """One array of an .npz file."""
    with parsing(".npz"):
        archive = zipfile.ZipFile(path)
    with archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise ValueError("this archive holds no NumPy array; save a spreadsheet as CSV")
        candidates = {}
        for name, member in members.items():
            # Python bounds what it inflates at a time for these two methods only.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{quoted(name)} is compressed in a way that NumPy does not use")
            with _open(archive, member) as stream:
                shape, dtype = _header(stream)
            candidates[name] = len(members) == 1 or (dtype.kind in "biuf" and math.prod(shape) > 1)
        name = choose(candidates, key)
        check_bytes(members[name].file_size, quoted(name))
        with _open(archive, members[name]) as stream:
            return read_npy(stream, quoted(name))


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    with parsing(".npz"):
        return archive.open(member)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    with parsing("NumPy"):
        old = npy.read_magic(stream) == (1, 0)
        # NumPy reads the whole header before it checks its length.
        if not old and int.from_bytes(stream.read(4), "little") > 2**16:
            raise ValueError("its header is too long")
        stream.seek(npy.MAGIC_LEN)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    return shape, dtype
