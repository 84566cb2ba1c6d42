"""Running Python under MPI from a test."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

TESTS = Path(__file__).parent


def mpirun(ranks, *arguments, timeout=240, env=None, cwd=None):
    """Run `python ARGUMENTS` on so many ranks. A run that hangs fails at `timeout` seconds."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    search = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    launcher = [shutil.which("mpirun", path=path), "-n", str(ranks)]
    command = [*launcher, sys.executable, *map(str, arguments)]
    environment = {**os.environ, "PATH": path, "PYTHONPATH": search, **(env or {})}
    environment.pop("PYTEST_ADDOPTS", None)  # a narrowed run still wants all of a nested one
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=pipe,
        stderr=pipe,
        text=True,
        env=environment,
        cwd=cwd,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            # The launcher passes SIGTERM on to the ranks; SIGKILL would leave them spinning.
            process.terminate()
            raise
    return subprocess.CompletedProcess(command, process.returncode, out, err)
