"""The form cache under a C compiler that the test can hold up."""

import os
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress

import pytest

from support import mpirun

PROGRAM = """
import sys
from mpi4py import MPI
import numpy as np, ufl
from dolfinx import fem, mesh

if "plain" not in sys.argv:
    import fx_l2rom.distributed
line = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
x, impatient = ufl.SpatialCoordinate(line)[0], {"timeout": 1}
print("ready", flush=True)
if "expression" in sys.argv:
    expression = fem.Expression(x, np.array([[1.0]]), jit_options=impatient)
    print(expression.eval(line, np.arange(2, dtype=np.int32)).min())
else:
    print(fem.assemble_scalar(fem.form(x * ufl.dx, jit_options=impatient)))
"""


@pytest.fixture
def start(tmp_path):
    """Start the program. If it is `held`, return once its compiler waits for the file "go"."""
    compiler, processes = tmp_path / "cc", []
    compiler.write_text(
        f'#!/bin/sh\ntouch "{tmp_path}/held"\nuntil [ -e "{tmp_path}/go" ]; do sleep 0.05; done\n'
        f'exec {os.environ.get("CC") or sysconfig.get_config_var("CC")} "$@"\n'
    )
    compiler.chmod(0o755)

    def start(*arguments, held=False, env=None):
        settings = {"XDG_CACHE_HOME": str(tmp_path), **({"CC": str(compiler)} if held else {})}
        process = subprocess.Popen(
            [sys.executable, "-c", PROGRAM, *arguments],
            env={**os.environ, **settings, **(env or {})},
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        processes.append(process)
        assert process.stdout.readline() == "ready\n"
        while held and process.poll() is None and not (tmp_path / "held").exists():
            time.sleep(0.02)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def answer(process):
    return float(process.stdout.read())


@pytest.mark.parametrize(("name", "kind"), [("SIGKILL", "form"), ("SIGINT", "expression")])
def test_the_run_after_an_interrupted_compile_succeeds(start, name, kind):
    first = start(kind, held=True)
    os.killpg(first.pid, getattr(signal, name))
    assert first.wait() != 0
    assert answer(start(kind)) == pytest.approx(0.5)
    assert answer(start(kind, env={"CC": "false"})) == pytest.approx(0.5)


def test_a_slow_compile_is_waited_for(start, tmp_path):
    first, second = start(held=True), start(env={"CC": "false"})
    time.sleep(1.5)  # beyond the program's timeout
    (tmp_path / "go").touch()
    assert answer(first) == answer(second) == pytest.approx(0.5)


def test_the_compile_of_a_plain_dolfinx_program_is_left_alone(start, tmp_path):
    plain = start("plain", held=True)
    assert answer(start()) == pytest.approx(0.5)
    (tmp_path / "go").touch()
    assert answer(plain) == pytest.approx(0.5)


def test_a_failing_compile_ends_all_ranks(tmp_path):
    done = mpirun(
        2, "-c", PROGRAM, env={"XDG_CACHE_HOME": str(tmp_path), "CC": "false"}, timeout=60
    )
    assert done.returncode != 0
    assert "JIT compilation" in done.stderr
