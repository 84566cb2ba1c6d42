"""A large offset that the data share changes neither the optimal cost nor the control."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from setups import Setup
from ufl import dx

import fx_l2rom as fx

OFFSET = 2e7  # its rounding is 4e-9, against a swing of 1 and a misfit of 0.1


def shifted(kind, offset):
    s = Setup(6, mu=fx.Uniform(0.5, 2), level=fx.Uniform(offset / 2 - 1, offset + 1))
    level = fem.Function(s.V)
    level.interpolate(lambda x: offset * (1 + (kind == "hydrostatic") * x[1] / 4))
    state, target = (1 + s.mu * s.x[0]) * s.laplace * dx, s.mu * s.bump
    if kind == "preferred":
        cost = (0.5 * (s.u - target) ** 2 + 1e-3 * (s.f - level) ** 2) * dx
        return s.problem(source=-level * s.v * dx, cost=cost, target=None, beta=None)
    if kind == "ambient":
        state, source = state + s.u * s.v * ufl.ds, level * s.v * ufl.ds
        return s.problem(state=state, source=source, target=level + target, bcs=[])
    level = s.constants[1] if kind == "parameter" else level
    return s.problem(target=level + target, bcs=[fx.dirichlet(s.V, level)])


@pytest.mark.filterwarnings("ignore:nothing in the problem depends", "ignore:.* stopped at rank")
@pytest.mark.parametrize("kind", ["function", "hydrostatic", "parameter", "ambient", "preferred"])
def test_full_and_reduced_models_keep_their_digits(kind, tmp_path):
    best = fx.FullModel(shifted(kind, 0.0)).solve([1.1, 0.0])
    model = fx.FullModel(shifted(kind, OFFSET))
    points = np.column_stack([np.linspace(0.5, 2, 8), OFFSET * np.resize([0.5, 1], 8)])
    fx.greedy(model, points, 7).save(tmp_path / "model.npz", fields=True)
    for each in (model, fx.pod(model, points, 7), fx.load(tmp_path / "model.npz")):
        found = each.solve([1.1, 0.7 * OFFSET])
        assert found.cost == pytest.approx(best.cost, rel=2e-6)
        # A loaded model gives an array, in an order of its own.
        values = found.control if isinstance(found.control, np.ndarray) else found.control.x.array
        control = np.sort(values.ravel()) - OFFSET * (kind == "preferred")
        wanted = np.sort(best.control.x.array)
        np.testing.assert_allclose(control, wanted, atol=1e-5 * np.abs(wanted).max())
