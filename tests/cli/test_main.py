import os
import subprocess
import sys

import pytest
from small_models import reciprocal

import fx_l2rom as fx
from fx_l2rom.cli import evaluate
from fx_l2rom.cli.main import main
from support import mpirun

COMMAND = [sys.executable, "-m", "fx_l2rom"]


@pytest.fixture
def files(tmp_path):
    reciprocal().save(tmp_path / "model.npz")
    (tmp_path / "points.csv").write_text("mu\n" + "1.5\n" * 20_000)
    return [str(tmp_path / "model.npz"), str(tmp_path / "points.csv")]


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["--version"], fx.__version__),
        (["--help"], "eval"),
        (["eval", "--help"], "POINTS.csv"),
        (["fit", "--help"], "--inputs"),
        (["uq", "--help"], "--seed"),
    ],
)
def test_help_and_version(capsys, arguments, text):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (ValueError("bad"), 1, "fx-l2rom: error: bad\n"),
        (FileNotFoundError(2, "No such file", "x"), 1, "fx-l2rom: error: x: No such file\n"),
        (MemoryError(), 1, "fx-l2rom: error: out of memory.\n"),
        (KeyboardInterrupt(), 130, "fx-l2rom: interrupted\n"),
    ],
)
def test_a_fault_is_one_line(capsys, monkeypatch, fault, status, message):
    def execute(args):
        raise fault

    monkeypatch.setattr(evaluate, "execute", execute)
    assert main(["eval", "a", "b"]) == status
    assert capsys.readouterr() == ("", message)


def test_traceback_on_request(capsys, monkeypatch):
    monkeypatch.setenv("FX_L2ROM_TRACEBACK", "1")
    assert main(["uq", "absent.npz"]) == 1
    assert "Traceback" in capsys.readouterr().err


def test_a_closed_pipe_is_silent(files):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "eval", *files], **pipes) as process:
        assert process.stdout.readline() == b"mu,y\n"
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait(timeout=60) == 141


def test_a_closed_pipe_is_silent_under_petsc_too():
    solve = [*COMMAND, "solve", "diffusion", "--mu", "1", "--fine", "64", "--coarse", "0"]
    with subprocess.Popen(solve, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert b"PETSC ERROR" not in process.stderr.read()
        assert process.wait(timeout=120) == 141


def test_eval_and_uq_load_no_mpi_and_survive_an_ascii_terminal(files, tmp_path):
    fx.ReducedModel(reciprocal().parameters, reciprocal().system, ("ŷ",)).save(files[0])
    script = (
        "import sys; sys.modules['mpi4py'] = sys.modules['dolfinx'] = None;"
        "from fx_l2rom.cli.main import main;"
        f"sys.exit(main(['eval', *{files}]) or main(['uq', {files[0]!r}]))"
    )
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    run = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (run.returncode, run.stderr) == (0, b"")


FAILING_RANKS = """
import sys
from mpi4py import MPI
from fx_l2rom.cli import evaluate, main

def execute(args):
    if str(MPI.COMM_WORLD.rank) in args.model:
        raise ValueError("the cause")
    MPI.COMM_WORLD.Barrier()

evaluate.execute = execute
sys.exit(main.main(["eval", sys.argv[1], "unused"]))
"""


@pytest.mark.parametrize(("failing", "ending"), [("0,1", "\n"), ("1", " (on rank 1)\n")])
def test_an_error_ends_all_ranks_and_is_printed_once(failing, ending):
    run = mpirun(2, "-c", FAILING_RANKS, failing, timeout=60)
    assert run.returncode != 0 and run.stderr.count("the cause") == 1
    assert f"fx-l2rom: error: the cause{ending}" in run.stderr and "Traceback" not in run.stderr
