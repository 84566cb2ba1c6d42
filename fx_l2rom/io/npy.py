"""NumPy's .npy and .npz files, sized up from their headers and never unpickled."""

import math
import zipfile
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fx_l2rom.io.limits import check_bytes
from fx_l2rom.io.stored import Lazy, Stored
from fx_l2rom.io.text import FilePath, parsing, quoted
from fx_l2rom.io.variables import choose

_RUN = 2**20


def read_npy(stream: IO[bytes], what: str = "the array") -> Lazy:
    """The array in an open .npy file."""
    shape, is_fortran, dtype = _header(stream)
    if dtype.kind not in "biuf" or not shape:
        raise ValueError(
            f"{what} holds values of type {dtype} and shape {shape}, not an array of real numbers"
        )
    start = stream.tell()

    def run(first: int, count: int) -> NDArray[Any]:
        check_bytes(count * dtype.itemsize, what)
        stream.seek(start + first * dtype.itemsize)
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

    def read(index: int | slice) -> NDArray[Any]:
        size = math.prod(shape[1:])
        first, end = index.indices(shape[0])[:2] if isinstance(index, slice) else (index, index + 1)
        with parsing("NumPy"):
            if is_fortran and size > 1:
                # The first axis varies fastest, so each run holds a little of the layer.
                step = max(_RUN // shape[0], 1)
                runs = (
                    run(k * shape[0], min(step, size - k) * shape[0]) for k in range(0, size, step)
                )
                parts = [each.reshape(-1, shape[0])[:, first:end].copy() for each in runs]
                found = np.concatenate(parts).reshape(*shape[:0:-1], -1).T
            else:
                found = run(first * size, (end - first) * size).reshape(-1, *shape[1:])
        return found if isinstance(index, slice) else found[0]

    return Lazy(shape, read)


def read_npz(path: FilePath, key: str | None, files: ExitStack) -> Stored:
    """One array of an .npz file."""
    with parsing(".npz"):
        archive = files.enter_context(zipfile.ZipFile(path))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if not members:
        raise ValueError("this archive holds no NumPy array; save a spreadsheet as CSV")
    candidates = {}
    for name, member in members.items():
        # Python bounds what it inflates at a time for these two methods only.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{quoted(name)} is compressed in a way that NumPy does not use")
        with _open(archive, member) as stream:
            shape, _, dtype = _header(stream)
        candidates[name] = len(members) == 1 or (dtype.kind in "biuf" and math.prod(shape) > 1)
    name = choose(candidates, key)
    return Stored(read_npy(files.enter_context(_open(archive, members[name])), quoted(name)), name)


def _open(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    with parsing(".npz"):
        return archive.open(member)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    with parsing("NumPy"):
        old = npy.read_magic(stream) == (1, 0)
        # NumPy reads the whole header before it checks its length.
        if not old and int.from_bytes(stream.read(4), "little") > 2**16:
            raise ValueError("its header is too long")
        stream.seek(npy.MAGIC_LEN)
        return (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
