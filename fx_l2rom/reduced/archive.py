"""An .npz of JSON metadata and numeric arrays, read without pickle and within limits."""

from __future__ import annotations

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

MAX_BYTES = 2**31
_MAX_METADATA_BYTES = 2**24

_METADATA = "metadata"
_HEADER_BYTES = 4096
_RUNS, _RUN_BYTES = 16, 4096  # a sample that takes a millisecond to deflate
_WORTHWHILE = 0.5  # a basis keeps 0.95 of its size, and deflates far slower than a disk writes
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)


def write_archive(stream: IO[bytes], metadata: Any, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Write an archive, unless it is too large to be read back."""
    text = json.dumps(metadata, allow_nan=False, separators=(",", ":")).encode()
    members: dict[str, Any] = {_METADATA: np.frombuffer(text, np.uint8), **arrays}
    _check_sizes({name: array.nbytes + _HEADER_BYTES for name, array in members.items()})
    with zipfile.ZipFile(stream, "w", compresslevel=1) as archive:
        for name, array in members.items():
            archive.compression = zipfile.ZIP_DEFLATED if _shrinks(array) else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _shrinks(array: NDArray[Any]) -> bool:
    """Tell from a few evenly spread runs of its bytes whether an array is worth deflating."""
    data = array.ravel(order="K").view(np.uint8)
    if len(data) <= _RUNS * _RUN_BYTES:
        return True
    sample = data[: len(data) // _RUNS * _RUNS].reshape(_RUNS, -1)[:, :_RUN_BYTES].tobytes()
    return len(zlib.compress(sample, 1)) < _WORTHWHILE * len(sample)


class Archive:
    """An archive opened for reading. Every fault of its content is a ValueError."""

    def __init__(self, stream: IO[bytes]) -> None:
        try:
            self._zip = zipfile.ZipFile(stream)
        except _DAMAGE as error:
            raise ValueError("it is not an .npz archive, or it is truncated") from error
        self._members = {each.filename.removesuffix(".npy"): each for each in self._zip.infolist()}
        _check_sizes({name: member.file_size for name, member in self._members.items()})

    def metadata(self) -> Any:
        """Return the parsed JSON, or None if the archive has none."""
        if _METADATA not in self._members:
            return None
        text = self.array(_METADATA).tobytes()
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError("its metadata is not JSON, or is nested too deeply") from error

    def array(self, name: str) -> NDArray[Any]:
        """Return the numeric array called `name`."""
        if name not in self._members:
            raise ValueError(f"the array {name} is missing")
        member = self._members[name]
        # The other methods of zipfile decompress without a bound on the output.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"the array {name} is compressed by a method other than deflate")
        try:
            with self._zip.open(member) as stream:
                _check_header(name, stream.read(_HEADER_BYTES), member.file_size)
                stream.seek(0)
                return npy.read_array(stream, allow_pickle=False)
        except (*_DAMAGE, tokenize.TokenError, SyntaxError) as error:
            raise ValueError(f"the array {name} is damaged") from error


def _check_header(name: str, start: bytes, size: int) -> None:
    """Compare what the header declares with what is there, before any memory is set aside."""
    header = io.BytesIO(start)
    if npy.read_magic(header) != (1, 0):
        raise ValueError(f"the array {name} is not in version 1.0 of the .npy format")
    shape, _, dtype = npy.read_array_header_1_0(header)
    if dtype.kind not in "fiub":
        raise ValueError(f"the array {name} holds {dtype}, not real numbers")
    declared = header.tell() + math.prod(shape) * dtype.itemsize
    # An empty array takes no room, whatever its other lengths are.
    if declared != size or 8 * math.prod(max(1, length) for length in shape) > MAX_BYTES:
        raise ValueError(f"the array {name} declares shape {shape}, but has {size} bytes")


def _check_sizes(sizes: Mapping[str, int]) -> None:
    for what, size, limit in (
        ("arrays take", sum(sizes.values()), MAX_BYTES),
        ("metadata takes", sizes.get(_METADATA, 0), _MAX_METADATA_BYTES),
    ):
        if size > limit:
            raise ValueError(f"the model's {what} {size:,} bytes, and the limit is {limit:,}")
