from mpi4py import MPI
import numpy as np
import pytest
from setups import Setup

import fx_l2rom as fx
from fx_l2rom.examples.builtin import diffusion
from support import mpirun

KAPPA = np.where(np.eye(8), 1e8, 1.0)
WORK = """
from setups import *
problem = Setup(12).problem()
coarse = fx.MultiscaleModel(problem, 3, 3, enrich=1, checkpoint=FOLDER + "/a")
models = coarse, fx.FullModel(problem, checkpoint=FOLDER + "/b")
results = [[*fx.greedy(m, [0.5, 1, 2], 2).output(0.7), *m.output([0.6, 0.8])[:, 0]] for m in models]
"""


def test_work_stored_on_three_ranks_is_not_repeated_on_one(tmp_path, monkeypatch):
    done = mpirun(3, "-c", f"FOLDER = {str(tmp_path / 'kept')!r}" + WORK)
    assert done.returncode == 0, done.stderr
    fresh, resumed = {"FOLDER": str(tmp_path / "fresh")}, {"FOLDER": str(tmp_path / "kept")}
    exec(WORK, fresh)
    monkeypatch.delattr("fx_l2rom.optimality.saddle.SaddleSolver.solve")
    monkeypatch.delattr("fx_l2rom.multiscale.model.build_space")
    exec(WORK, resumed)
    np.testing.assert_allclose(resumed["results"], fresh["results"], rtol=1e-9)


def nudged():
    kappa = KAPPA.copy()
    kappa[2, 5] += 1e-6
    return kappa


@pytest.mark.parametrize(
    "change", [{"kappa": nudged()}, {"kappa": KAPPA * 2}, {"fine": 16}, {"modes": 3}]
)
def test_a_checkpoint_of_something_else_is_not_used(change, tmp_path):
    def output(folder, kappa=KAPPA, fine=8, modes=2):
        return fx.MultiscaleModel(
            diffusion(MPI.COMM_WORLD, fine, kappa), 2, modes, checkpoint=folder
        ).output(1.0)

    output(tmp_path)
    (tmp_path / "notes.txt").touch()
    with pytest.warns(UserWarning, match="from another problem or setting"):
        assert output(tmp_path, **change) == output(None, **change)
    assert (tmp_path / "notes.txt").exists()


def test_any_damaged_file_is_computed_again(tmp_path, recwarn):
    def results():
        model = fx.MultiscaleModel(problem, 2, 2, checkpoint=tmp_path)
        return [*model.output(0.9), *fx.greedy(model, [1.0], 1).output(0.9)]

    problem = Setup(8).problem()
    expected = results()
    for k in range(len(list(tmp_path.iterdir()))):
        path = sorted(tmp_path.iterdir())[k]
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        np.testing.assert_allclose(results(), expected, rtol=1e-10)


def test_two_models_in_one_folder_do_not_read_each_other(tmp_path):
    problem = Setup(8).problem()
    coarse = fx.MultiscaleModel(problem, 2, 1, checkpoint=tmp_path)
    with pytest.warns(UserWarning, match="from another problem or setting"):
        fine = fx.FullModel(problem, checkpoint=tmp_path)
    assert coarse.output(1.0) != fine.output(1.0) == fx.FullModel(problem).output(1.0)
