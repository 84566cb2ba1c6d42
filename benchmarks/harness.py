"""Running a measurement in fresh processes, and printing tables."""

import inspect
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_WORKER = "import harness, {module}; harness.work({module}.{name})"


def measure(function: Callable[..., dict[str, Any]], ranks: int = 1, /, **arguments: Any) -> Any:
    """Call `function` on new ranks. Its result's `peak` is the largest rank's memory in MB.

    That is taken at the end, unless the function gives its own.
    """
    source = Path(inspect.getfile(function))
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    program = _WORKER.format(module=source.stem, name=function.__name__)
    command = [launcher, "-n", str(ranks), sys.executable, "-c", program, json.dumps(arguments)]
    printed = subprocess.check_output(
        command, cwd=source.parent, env=os.environ | ONE_THREAD, stdin=subprocess.DEVNULL
    )
    return json.loads(printed.splitlines()[-1])


def work(function: Callable[..., dict[str, Any]]) -> None:
    """The worker's side of `measure`."""
    from mpi4py import MPI

    result = function(**json.loads(sys.argv[1]))
    result["peak"] = MPI.COMM_WORLD.allreduce(result.get("peak", peak()), op=MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result))


def peak() -> float:
    """Return this process's peak resident memory so far, in MB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of `action`, and its wall time in seconds."""
    start = time.perf_counter()
    result = action()
    return result, time.perf_counter() - start


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
