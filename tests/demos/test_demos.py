"""Every demo runs at a small size, and prints numbers that are known to be right."""

import json
import runpy
import sys
from pathlib import Path

from mpi4py import MPI
import numpy as np
import pytest
import ufl
from dolfinx import fem, io

import fx_l2rom as fx
from fx_l2rom.examples.channels import channels
from support import mpirun

DEMOS = Path(__file__).parents[2] / "demos"


def figures(text):
    """Return the numbers that a demo printed, by name. A name must come once, from one rank."""
    pairs = [line.rsplit(maxsplit=1) for line in text.splitlines()]
    assert len(dict(pairs)) == len(pairs)
    return {name: float(value) for name, value in pairs}


def definitions(name):
    return runpy.run_path(str(DEMOS / f"{name}.py"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a demo as a script in this process, into `tmp_path`, and return what it printed."""

    def script(name, *flags):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *map(str, flags)])
        monkeypatch.syspath_prepend(DEMOS)
        runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return script


def test_the_coefficient_file_is_the_built_in_one():
    assert np.array_equal(np.loadtxt(DEMOS / "channels.txt"), channels())


def test_diffusion(run, tmp_path):
    printed = figures(run("diffusion", "--fine", 64))
    by_scikit_fem = 0.000350927404111
    assert printed["y at mu = 1"] == pytest.approx(by_scikit_fem, rel=1e-4)
    assert fx.load(tmp_path / "model.npz").output(1.0)[0] == pytest.approx(by_scikit_fem, rel=1e-4)
    assert printed["fitted against multiscale"] < 1e-9 < printed["projected against multiscale"]
    assert printed["fitted against fine FEM"] < 1e-4
    assert (tmp_path / "solution.xdmf").exists()


def test_advection_diffusion(run):
    printed = figures(run("advection_diffusion", "--fine", 64))
    by_scikit_fem = 0.000150259019521
    assert printed["y at mu = 1"] == pytest.approx(by_scikit_fem, rel=1e-4)
    assert printed["fitted against fine FEM"] < 1e-4


def test_reservoir_of_even_rock_has_a_mean_pressure_of_one_half(run, tmp_path):
    # Mirroring the layer turns p into 1 − p and leaves the random field's law as it is.
    np.savetxt(tmp_path / "rock.txt", np.r_[np.arange(1, 265), np.full(264, 50.0)])
    layout = ["--kappa", tmp_path / "rock.txt", "--shape", 2, 44, 6, "--layer", 1]
    printed = figures(run("reservoir", "--fine", 12, "--rank", 12, *layout))
    assert printed["mean pressure"] == pytest.approx(0.5, abs=1e-4)
    assert printed["cost against fine FEM"] < 1e-2


def test_generated_layer_is_seeded_and_of_high_contrast():
    generate = definitions("reservoir")["channelised_layer"]
    assert np.array_equal(generate(), generate())
    assert generate().max() / generate().min() > 1e5


def test_boundary_control_on_two_ranks(tmp_path):
    done = mpirun(2, DEMOS / "boundary_control.py", "--fine", 12, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    printed = figures(done.stdout)
    assert printed["fitted against fine FEM"] < printed["projected against fine FEM"] / 100


def test_heat_from_a_mesh_files_heater_leaves_through_the_boundary(tmp_path):
    demo = definitions("boundary_control")
    domain, tags = demo["plate"](MPI.COMM_WORLD, 12, 7)
    domain.topology.create_connectivity(1, 2)
    with io.XDMFFile(domain.comm, tmp_path / "plate.xdmf", "w") as file:
        file.write_mesh(domain)
        file.write_meshtags(tags, domain.geometry)
    model = fx.FullModel(
        demo["problem"](MPI.COMM_WORLD, mesh_file=tmp_path / "plate.xdmf", heater=7)
    )
    drift, loss = 0.0, 0.5
    best = model.solve([drift, loss])

    lost = fem.assemble_scalar(fem.form(loss * best.state * ufl.ds))
    assert model.output([drift, loss])[0] == pytest.approx(lost, rel=1e-8)
    radii = np.linalg.norm(best.control.function_space.tabulate_dof_coordinates(), axis=1)
    assert np.array_equal(best.control.x.array != 0, np.isclose(radii, demo["RADIUS"]))


def test_composite_3d(run):
    printed = figures(run("composite_3d", "--fine", 12, "--coarse", 2))
    assert printed["fine unknowns"] == 11**3 > 4 * printed["multiscale unknowns"]
    assert printed["projected against fine FEM"] < 1e-2


def test_the_run_command_takes_a_demo(tmp_path):
    problem = [DEMOS / "boundary_control.py", "--fine", 12, "--coarse", 0, "--no-report"]
    done = mpirun(1, "-m", "fx_l2rom", "run", *problem, "--samples", 32, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "out" / "report.json").read_text())["errors"]["fine"] < 1e-3


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_paper(run, tmp_path):
    sizes = ["--fem-cells", 32, "--fine", 32, "--samples", 24, "--ranks", 3]
    run("paper", "--problems", "diffusion", *sizes)

    def table(name):
        rows = (tmp_path / f"diffusion-{name}.md").read_text().splitlines()[2:]
        return np.array([row.split("|")[2:-1] for row in rows], dtype=float)

    ((projected, bfgs, fitted, _),) = table("gmsfem-ranks")
    assert fitted < 1e-9 < bfgs < projected
    _, pod, fitted_fields = table("fem-fields").T
    assert (fitted_fields < pod).all()
    assert len(list(tmp_path.glob("*.png"))) == 6
