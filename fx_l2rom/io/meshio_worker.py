"""A program that reads a file with meshio and pickles its arrays; `foreign.py` runs it.

Usage: python meshio_worker.py FILE FORMAT RESULT BYTES. It takes no more than BYTES of new memory.
"""

import contextlib
import pickle
import re
import resource
import sys
from pathlib import Path
from typing import Any

import meshio


def mended(path: Path, folder: Path) -> Path:
    """Teach meshio the boxes of VTK, and its structured grids of version 5, which are as in 4."""
    meshio._vtk_common.vtk_to_meshio_type[11] = "voxel"
    meshio._common.num_nodes_per_cell.update(pixel=4, voxel=8)
    meshio._mesh.topological_dimension.update(pixel=2, voxel=3)
    with path.open("rb") as stream:
        if not re.match(
            rb"# vtk DataFile Version 5.\d\s+.*\n\s*\w+\s+DATASET (STRU|RECT)", stream.read(512)
        ):
            return path
    (folder / "copy.vtk").write_bytes(b"# vtk DataFile Version 4.2" + path.read_bytes()[26:])
    return folder / "copy.vtk"


def contents(path: Path, kind: str) -> dict[str, Any] | None:
    """Return None if meshio knows no format for the file."""
    suffixes = ("".join(path.suffixes[-k:]).lower() for k in (2, 1))
    kinds = (
        [kind]
        if kind
        else [each for s in suffixes for each in meshio.extension_to_filetypes.get(s, ())]
    )
    # meshio.read would print each failure and end the program.
    readers = {kind: meshio._helpers.reader_map.get(kind) for kind in kinds}
    faults = []
    for kind, reader in readers.items():
        try:
            mesh = reader(str(path)) if reader else None
        except MemoryError:
            return {"fault": "memory"}
        except (Exception, SystemExit) as error:
            faults.append(f"{kind} file ({str(error) or type(error).__name__})")
            continue
        if mesh is not None:
            names = "points", "point_data", "cell_data", "cell_sets", "field_data"
            return {name: getattr(mesh, name) for name in names} | {
                "cells": [(block.type, block.data) for block in mesh.cells],
                "families": getattr(mesh, "cell_tags", {}),
            }
    return {"fault": faults[-1]} if faults else None


if __name__ == "__main__":
    with contextlib.suppress(OSError, ValueError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + int(sys.argv[4]),) * 2)
    result = Path(sys.argv[3])
    result.write_bytes(
        pickle.dumps(contents(mended(Path(sys.argv[1]), result.parent), sys.argv[2]))
    )
