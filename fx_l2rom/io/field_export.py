"""A saved model's field at many points of the parameters, as a table, as arrays or for ParaView."""

from __future__ import annotations

import io
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, BinaryIO, TextIO, cast

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from fx_l2rom.io.grid import Grid, Layer
from fx_l2rom.io.grid_files import write_rows, write_vtu, write_xdmf
from fx_l2rom.io.table import write_table
from fx_l2rom.reduced.atomic import atomic_write
from fx_l2rom.reduced.field import Field, StoredSpace

Array = NDArray[np.float64]

# What a number takes in each format: 17 digits with sign and exponent, binary, or Base64.
BYTES_A_NUMBER = {".csv": 24, ".npz": 8, ".vtu": 11, ".xdmf": 24}
_MOST_COLUMNS = 2**14  # what a spreadsheet opens; each is also an entry in ParaView's menus
_BLOCK = 2**20  # numbers that are held at once


@dataclass(frozen=True, eq=False)
class FieldExport:
    """A stored `field`, called `name`, at `points` (n, d) of the named `parameters`.

    `control` is the model's, on which the other fields depend if it has bounds or sparsity.
    """

    name: str
    field: Field
    parameters: tuple[str, ...]
    points: Array
    control: Field | None = None

    def write(self, path: Path) -> None:
        """Replace `path` by a complete file in the format of its suffix."""
        suffix = path.suffix.lower()
        if suffix not in BYTES_A_NUMBER:
            raise ValueError(f"{path}: the name must end in one of {', '.join(BYTES_A_NUMBER)}")
        path.parent.mkdir(parents=True, exist_ok=True)
        needed = len(self.points) * len(self.field.basis) * BYTES_A_NUMBER[suffix]
        if needed > (free := shutil.disk_usage(path.resolve().parent).free):
            raise ValueError(
                f"{path}: the {self.name} at {len(self.points):,} points takes about "
                f"{needed / 2**30:.3g} GiB, and {free / 2**30:.3g} GiB is free"
            )
        if suffix == ".npz":
            with atomic_write(path) as binary:
                self._write_arrays(binary)
            return
        with atomic_text(path) as stream:
            if suffix == ".csv":
                self.write_table(stream)
            else:
                self._write_grid(stream, suffix)

    def write_table(self, stream: TextIO) -> None:
        """Write CSV with a row for each node, and a column for each point and component."""
        space, size = self._space, self._space.block_size
        places, names = space.coordinates, [*"xyz"[: space.coordinates.shape[1]]]
        if space.components is not None:
            places, names = np.column_stack([places, space.components]), [*names, "component"]
        fields = [f"{self.name}_{k}" for k in range(size)] if size > 1 else [self.name]
        names += [field + label for label in self._labels() for field in fields]
        write_table(stream, names, np.empty((0, len(names))))
        with self._spooled() as values:
            nodes = values.reshape(len(values), len(places), size).swapaxes(0, 1)
            for rows in _runs(len(places), len(names)):
                own = nodes[rows].reshape(len(places[rows]), -1)
                write_rows(stream, np.hstack([places[rows], own]), ",")

    def _write_arrays(self, stream: BinaryIO) -> None:
        space = self._space
        small = {
            "coordinates": space.coordinates,
            "components": space.components,
            "parameters": np.array(self.parameters, dtype=str),
            "points": self.points,
        }
        shape = (len(self.points), *space.wrap(np.empty(len(self.field.basis))).shape)
        with zipfile.ZipFile(stream, "w") as archive:
            for name, array in small.items():
                if array is not None:
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, array, allow_pickle=False)
            with archive.open(f"{self.name}.npy", "w", force_zip64=True) as member:
                header = {"descr": "<f8", "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(member, header)
                self._write_values(member)

    def _write_grid(self, stream: TextIO, suffix: str) -> None:
        grid, labels = Grid.of(self._space), self._labels() if len(self.points) != 1 else [""]
        with self._spooled() as values:

            def layers() -> Iterator[Layer]:
                for label, own in zip(labels, values, strict=True):
                    for layer in grid.layers(self.name, own):
                        yield replace(layer, name=layer.name + label)

            (write_vtu if suffix == ".vtu" else write_xdmf)(stream, grid, layers)

    def _write_values(self, stream: IO[bytes]) -> None:
        for run in _runs(len(self.points), sum(self.field.basis.shape)):
            stream.write(self.field.values(self.points[run], self.control).astype("<f8").tobytes())

    @contextmanager
    def _spooled(self) -> Iterator[Array]:
        """Give the values (points, entries) from a temporary file, to be read in any order."""
        shape = len(self.points), len(self.field.basis)
        with tempfile.TemporaryFile() as spool:
            self._write_values(spool)
            spool.flush()
            yield (
                np.asarray(np.memmap(spool, "<f8", "r", shape=shape))
                if all(shape)
                else np.empty(shape)
            )

    def _labels(self) -> list[str]:
        """Name each point by its row, which keeps repeated points apart, and by its values."""
        if len(self.points) > _MOST_COLUMNS:
            raise ValueError(
                f"{len(self.points):,} points need a column or an array each, and the limit is "
                f"{_MOST_COLUMNS:,}; write an .npz instead"
            )
        if not self.parameters and len(self.points) == 1:
            return [""]
        return [
            f"[{row}]" + "".join(map(" {}={!r}".format, self.parameters, point))
            for row, point in enumerate(self.points.tolist())
        ]

    @property
    def _space(self) -> StoredSpace:
        return cast(StoredSpace, self.field.space)


@contextmanager
def atomic_text(path: Path) -> Iterator[TextIO]:
    """Give a UTF-8 stream whose content replaces `path` if the block ends without an error."""
    with atomic_write(path) as binary:
        stream = io.TextIOWrapper(binary, "utf-8", "backslashreplace", newline="")
        try:
            yield stream
        finally:
            stream.detach()


def _runs(count: int, width: int) -> list[slice]:
    step = max(1, _BLOCK // max(1, width))
    return [slice(start, start + step) for start in range(0, count, step)]
