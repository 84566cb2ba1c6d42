import json
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import fx_l2rom as fx
from fx_l2rom.cli.folder import Folder
from fx_l2rom.cli.main import main
from support import mpirun

SMALL = [
    "--fine",
    "16",
    "--coarse",
    "2",
    "--modes",
    "3",
    "--rank",
    "2",
    "--samples",
    "20",
    "--no-report",
]
OWN_PROBLEM = """
from setups import Setup, fx, ufl

def problem(comm):
    s = Setup(8, comm=comm, a=fx.Uniform(1, 2), b=fx.Uniform(-1, 1))
    return s.problem(source=s.constants[1] * s.v * ufl.dx, outputs={"mean": s.v * ufl.dx})
"""


def command(capsys, *arguments):
    status = main([str(argument) for argument in arguments])
    return status, *capsys.readouterr()


def report(folder):
    return json.loads((folder / "report.json").read_text())


def test_the_main_job_on_two_ranks(tmp_path):
    done = mpirun(2, "-m", "fx_l2rom", "run", "diffusion", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("saved model") == 1
    assert {path.name for path in tmp_path.iterdir()} == {
        "model.npz",
        "report.json",
        "report.html",
        "figures",
    }
    found, model = report(tmp_path), fx.load(tmp_path / "model.npz")
    errors, names = found["errors"], ["control", "state", "cost"]
    assert done.stdout.split()[:5] == ["relative", "error", *names] and list(errors)[:3] == names
    assert all(errors[name] <= found["bounds"][name] <= 1e-4 for name in names)
    assert (found["bounds"]["kind"], found["settings"]["model"], done.stderr) == (
        "bound",
        "GMsFEM",
        "",
    )
    assert model.output(1.0) == pytest.approx([0.000353817579819], rel=1e-7)  # by scikit-fem
    assert list(model.fields) == ["control"] and model.control([1.0, 2.0]).shape == (2, 128**2)


def test_fine_outputs_correct_the_multiscale_bias(tmp_path, capsys):
    arguments = [
        "run",
        "diffusion",
        "--fine",
        64,
        "--enrich",
        0,
        "--correct",
        "--no-report",
        "--out",
        tmp_path,
    ]
    assert command(capsys, *arguments)[0] == 0
    errors = report(tmp_path)["errors"]
    assert errors["fine"] <= 1e-6 < 1e-3 < errors["multiscale"]


def test_a_large_error_is_told_truthfully(tmp_path, capsys):
    rock = 10 ** np.random.default_rng(0).uniform(-2, 3, (16, 8))
    np.savetxt(tmp_path / "rock.txt", rock.ravel())
    given = ["diffusion", "--kappa", tmp_path / "rock.txt", "--shape", "16,8"]
    status, _, err = command(
        capsys, "run", *given, *SMALL, "--modes", 1, "--enrich", 0, "--out", tmp_path
    )
    assert status == 0
    assert "shape 16 x 8" in err
    assert "error against fine FEM is large" in err
    assert "over the tolerance 0.0001" in err and not report(tmp_path)["tolerance"]["met"]
    points = np.ravel(report(tmp_path)["fine_points"])
    solves = [
        command(capsys, "solve", *given, "--fine", 16, "--coarse", 0, "--mu", mu)[1]
        for mu in points
    ]
    exact = np.array([json.loads(text)["y"] for text in solves])
    error = np.abs(fx.load(tmp_path / "model.npz").output(points)[:, 0] / exact - 1).mean()
    assert report(tmp_path)["errors"]["fine"] == pytest.approx(error)


def test_solve_prints_the_reference_values(capsys):
    _, out, _ = command(
        capsys, "solve", "advection-diffusion", "--mu", 10, "--fine", 64, "--coarse", 0
    )
    found = [json.loads(out)[key] for key in ("y", "cost", "state_norm", "control_norm", "dofs")]
    expected = [3.13866000668e-05, 0.00785278742559, 0.000272925434984, 0.125124161883, 63**2]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_users_file_with_a_tolerance_and_saved_fields(tmp_path, capsys):
    (tmp_path / "own.py").write_text(OWN_PROBLEM)
    shared = [tmp_path / "own.py"]
    arguments = ["--tolerance", 1e-3, "--samples", 32, "--fields", "--no-report", "--out", tmp_path]
    status, out, _ = command(capsys, "run", *shared, *arguments)
    assert status == 0 and "The full model was FEM" in out
    exact = json.loads(command(capsys, "solve", *shared, "--mu", "1.3,0.2")[1])
    model = fx.load(tmp_path / "model.npz")
    assert exact["model"] == "FEM"
    assert report(tmp_path)["greedy"]["bounds"][-1] <= 1e-3
    assert model.output([1.3, 0.2]) == pytest.approx([exact["outputs"]["mean"]], rel=1e-4)
    assert model.solve([1.3, 0.2]).state.shape == (81,)


@pytest.mark.parametrize(
    ("arguments", "source", "message"),
    [
        (["heat"], "", "PROBLEM must be diffusion, advection-diffusion or a .py file"),
        (["missing.py"], "", "missing.py: No such file"),
        (["own.py"], "x = 1", "does not define a function problem"),
        (["own.py"], "def problem(comm):\n    return typo", "own.py, line 2: NameError"),
        (["own.py"], "def problem(comm): return 3", "returned int, not a ControlProblem"),
        (["own.py", "--fine", "9"], OWN_PROBLEM, "--fine needs problem"),
        (["own.py"], OWN_PROBLEM, "--mu has 1 values, but the parameters are a, b"),
        (["diffusion", "--layer", "1"], "", "--kappa, which is missing"),
        (["diffusion", "--coarse", "0", "--enrich", "1"], "", "--enrich needs a multiscale model"),
        (["diffusion", "--fine", "4"], "", "finer than the mesh"),
        (["diffusion", "--fine", "1000000"], "", "GiB of memory"),
    ],
)
def test_a_users_error_is_one_message(arguments, source, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(source)
    status, out, err = command(capsys, "solve", *arguments, "--mu", 1)
    assert (status, out) == (1, "")
    assert message in err.splitlines()[-1]
    assert "Traceback" not in err


def test_a_mesh_beyond_a_memory_cap_is_refused_at_once():
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))

    arguments = [
        sys.executable,
        "-m",
        "fx_l2rom",
        "solve",
        "diffusion",
        "--mu",
        "1",
        "--fine",
        "3000",
    ]
    done = subprocess.run(arguments, capture_output=True, text=True, preexec_fn=cap, timeout=60)
    assert done.returncode == 1
    assert "4 GiB is there" in done.stderr


@pytest.mark.parametrize("fault", ["1 / (comm.rank - 1)", "comm.rank == 1 and open('absent')"])
def test_a_failure_on_one_rank_ends_the_run(fault, tmp_path):
    (tmp_path / "own.py").write_text(OWN_PROBLEM.replace("    s = ", f"    {fault}\n    s = "))
    done = mpirun(2, "-m", "fx_l2rom", "run", tmp_path / "own.py", "--out", tmp_path, timeout=90)
    assert done.returncode != 0
    assert "own.py, line 5" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_result_is_replaced_only_on_request_and_never_by_a_part(tmp_path, capsys, monkeypatch):
    arguments = ["run", "diffusion", *SMALL, "--out", tmp_path]
    assert command(capsys, *arguments)[0] == 0
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert "pass --force" in command(capsys, *arguments)[2]

    for fault, message in (
        (OSError(28, "No space left on device"), "No space"),
        (KeyboardInterrupt(), "interrupted"),
    ):

        def fail(*_, error=fault, **__):
            raise error

        with monkeypatch.context() as patch:
            patch.setattr("fx_l2rom.cli.folder.atomic_write", fail)
            status, _, err = command(capsys, *arguments, "--rank", 1, "--force")
        assert status != 0
        assert message in err
        assert {path: path.read_bytes() for path in before} == before

    assert command(capsys, *arguments, "--rank", 1, "--force")[0] == 0
    assert fx.load(tmp_path / "model.npz").order == 5


def test_fields_and_the_checkpoint_can_be_left_out(tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("fx_l2rom.models.checkpoint.Checkpoint.open")
    arguments = [*SMALL, "--no-fields", "--no-checkpoint", "--out", tmp_path]
    assert command(capsys, "run", "diffusion", *arguments)[0] == 0
    assert not fx.load(tmp_path / "model.npz").fields


def test_solve_takes_bounds_and_beta(capsys):
    options = ["solve", "diffusion", "--mu", 1, "--fine", 64, "--coarse", 0]
    printed = json.loads(command(capsys, *options, "--bounds", "0.05,0.35")[1])
    assert printed["cost"] == pytest.approx(7.19259933e-4, rel=1e-8)  # by scikit-fem
    assert sum(printed["active"].values()) == pytest.approx(0.5869140625)
    assert json.loads(command(capsys, *options, "--beta", 1e3)[1])["control_norm"] < 1e-6


def test_a_folder_that_cannot_be_written_is_found_first(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fx_l2rom.cli.problems.build_problem", None)
    (tmp_path / "file").touch()
    assert (
        "cannot write to"
        in command(capsys, "run", "diffusion", "--out", tmp_path / "file" / "in")[2]
    )


def test_a_run_killed_while_its_files_move_in_needs_no_force(tmp_path, monkeypatch):
    folder, replace = Folder(tmp_path), os.replace
    folder.prepare(force=False)
    folder.staging.mkdir()
    (folder.staging / "model.npz").write_text("{}")

    def killed(source, target):
        replace(source, target)
        if (tmp_path / "model.npz").exists():
            sys.exit()

    monkeypatch.setattr(os, "replace", killed)
    with pytest.raises(SystemExit):
        folder.publish({}, force=False)
    folder.prepare(force=False)
    assert (tmp_path / "model.npz").exists()
    assert not folder.staging.exists()


@pytest.mark.parametrize("coarse", ["0", "4"])
def test_a_killed_run_resumes_on_other_ranks_to_the_same_result(coarse, tmp_path, capsys):
    arguments = [
        "run",
        "advection-diffusion",
        "--fine",
        "24",
        "--coarse",
        coarse,
        "--modes",
        "4",
        "--no-report",
        "--out",
    ]
    assert command(capsys, *arguments, tmp_path / "whole")[0] == 0
    folder = tmp_path / "killed"
    with subprocess.Popen([sys.executable, "-m", "fx_l2rom", *arguments, folder]) as process:
        while (
            not list(folder.glob(".checkpoint/*-outputs-*.checkpoint")) and process.poll() is None
        ):
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not (folder / "model.npz").exists()

    done = mpirun(2, "-m", "fx_l2rom", *arguments, folder)
    assert done.returncode == 0 and "checkpoint" not in done.stderr
    resumed, whole = (fx.load(path / "model.npz") for path in (folder, tmp_path / "whole"))
    test = whole.parameters.sample(20)
    np.testing.assert_allclose(resumed.output(test), whole.output(test), rtol=1e-8)
    np.testing.assert_allclose(resumed.cost(test), whole.cost(test), rtol=1e-8)
