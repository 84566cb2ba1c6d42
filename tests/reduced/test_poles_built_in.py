from mpi4py import MPI
import numpy as np
import pytest

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.reduced.poles import pole_residue_form


@pytest.mark.parametrize("problem", [diffusion, advection_diffusion])
def test_projected_and_fitted_models_take_the_form(problem):
    full = fx.FullModel(problem(MPI.COMM_WORLD, fine=64))
    train, unseen = full.parameters.grid(30), full.parameters.sample(200)
    values = full.output(train)
    for rank in range(1, 6):
        projected = fx.greedy(full, train, rank=rank)
        for model in (projected, fx.l2_optimize(projected, train, values, max_iterations=20)):
            form = pole_residue_form(model.system, model.domain)
            assert np.ptp(form.trusted) > 1.9
            np.testing.assert_allclose(model.output(unseen), model.system.outputs(unseen), 1e-11)
