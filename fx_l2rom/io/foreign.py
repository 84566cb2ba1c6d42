"""Any format that meshio reads.

Its thirty readers trust a file's counts, and some loop for ever or end the program on a damaged
one. So they run in a process of their own, with limits on memory and time.
"""

from __future__ import annotations

import codecs
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fx_l2rom.io.limits import MAX_BYTES, check_bytes, check_size
from fx_l2rom.io.text import decode

_MEMORY = 4 * MAX_BYTES
_SECONDS, _BYTES_A_SECOND = 30, 2e5


@dataclass(frozen=True)
class Contents:
    """The attributes of a meshio.Mesh. `families` are MED's names for its tags."""

    points: NDArray[Any]
    cells: list[tuple[str, NDArray[Any]]]
    point_data: dict[str, NDArray[Any]]
    cell_data: dict[str, list[NDArray[Any]]]
    cell_sets: dict[str, list[NDArray[Any] | None]]
    field_data: dict[str, Any]
    families: dict[int, list[str]]


def read_foreign(path: Path, kind: str = "") -> Contents | None:
    """Read a file of this `kind`, by default that of its suffix; None if meshio knows no such."""
    if find_spec("meshio") is None:
        raise ValueError("this format needs meshio: pip install meshio")
    check_bytes(size := path.stat().st_size, "the file")
    with tempfile.TemporaryDirectory() as folder:
        result, worker = Path(folder) / ".result", Path(__file__).with_name("meshio_worker.py")
        # -P keeps this folder, with its numbers.py, off the module path.
        command = [
            sys.executable,
            "-P",
            "-Xutf8",
            str(worker),
            str(_as_utf8(path, Path(folder))),
            kind,
            str(result),
            str(_MEMORY),
        ]
        try:
            run = subprocess.run(
                command,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_SECONDS + size / _BYTES_A_SECOND,
            )
        except subprocess.TimeoutExpired:
            raise ValueError("meshio does not come to the end of it; it may be cut short") from None
        if run.returncode:
            raise ValueError(
                f"meshio failed on it: {run.stderr.decode(errors='replace').strip()[-200:]}"
            )
        if b"cannot handle" in b" ".join(run.stderr.split()):
            raise ValueError(
                "it has cells of a kind that meshio would leave out; split them into simplices"
            )
        found = pickle.loads(result.read_bytes())  # our own worker's
    if found is None:
        return None
    if found.get("fault") == "memory":
        raise ValueError(f"it asks for too much memory; the limit is {_MEMORY:,} bytes")
    if "fault" in found:
        raise ValueError(
            f"not a readable {found['fault']}; save it again, as Gmsh or .vtu if you can"
        )
    contents = Contents(**found)
    check_size(contents.points.shape, "the array of points")
    return contents


def _as_utf8(path: Path, folder: Path) -> Path:
    """Return the file, or a copy in the `folder` if it is text that meshio could not decode."""
    data = path.read_bytes()
    is_marked = data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_marked and (data.isascii() or b"\0" in data):
        return path.absolute()
    (folder / path.name).write_text(decode(data).lstrip("\ufeff"), encoding="utf-8")
    return folder / path.name
