import copy
import multiprocessing
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from small_models import LINE, MU, affine, complete, reciprocal, saddle_blocks, system

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.projection import Projection


class SharedSpace:
    """Stands for a live space on two ranks, which can be neither pickled nor gathered alone."""

    ranks = 2

    def wrap(self, values):
        return values

    def __reduce__(self):
        raise TypeError("a live space cannot be pickled")


@pytest.mark.parametrize("points", [2.0, [2.0], [1.0, 2.0], [[1], [2], [3]], [], np.empty((0, 1))])
def test_every_query_follows_the_shape_rules(points):
    model, rows = complete(), np.shape(points)[:1]
    assert model.output(points).shape == (*rows, 1)
    assert model.gradient(points).shape == (*rows, 1, 1)
    assert model.cost(points).shape == model.error_bound(points).state.shape == rows


@pytest.mark.parametrize("query", ["output", "gradient", "cost", "error_bound", "solve"])
def test_every_query_refuses_nan_and_warns_outside_the_domain(query):
    method = getattr(complete(), query)
    with pytest.raises(ValueError, match="mu is nan"):
        method(np.nan)
    with pytest.warns(UserWarning, match=r"mu = 11 lies outside the trained range \[0.1, 10\]"):
        method(11.0)


@pytest.mark.parametrize("form", [list, tuple, np.array])
def test_a_lone_point_gives_what_it_gives_in_a_batch(form):
    plane = fx.Parameters(a=fx.Uniform(1, 3), b=fx.Uniform(1, 3))
    a, b = plane.thetas
    model = fx.ReducedModel(plane, system({a: [[1]]}, {b: [1]}, {ONE: [[1]]}), ("y",))
    np.testing.assert_allclose(model.output(form([2, 3.0])), [1.5], strict=True)
    np.testing.assert_allclose(model.output(form([[2, 3.0]])), [[1.5]], strict=True)
    for wrong in ([2.0], [[2.0], [3.0]], [[[2.0, 3.0]]], [2.0, np.nan]):
        with pytest.raises(ValueError, match="must have shape|must be finite"):
            model.output(form(wrong))
    with pytest.raises(TypeError, match="real numbers"):
        model.output(form([True, True]))
    with pytest.warns(UserWarning, match="b = 4 lies outside"):
        model.output(form([2.0, 4.0]))


def test_one_warning_a_call_at_the_caller_and_none_on_the_boundary():
    model = replace(reciprocal(), domain=[[1, 2]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.output([1, 2 + 1e-15])
        model.output(np.linspace(0, 3, 300_000))
    assert [each.filename for each in caught] == [__file__]


def test_cost_of_a_scalar_control_problem():
    # Minimise ½(u − μ)² + βf² with (1 + μ) u = f.
    beta, one = 0.3, np.ones((1, 1))
    a = {ONE: saddle_blocks(2 * beta * one, one, one, one), MU: saddle_blocks(*[0 * one] * 3, one)}
    projected = system(a, {MU: [0, 1, 0]}, {ONE: [[0, 1, 0]]}, blocks=(1, 1))
    mu = LINE.grid(5)
    projection = Projection(projected, affine({MU**2: 0.5}), None, mu, np.ones(5), "", "pod")
    model = fx.ReducedModel(LINE, reciprocal().system, ("y",), projection)
    weight = 2 * beta * (1 + mu) ** 2
    np.testing.assert_allclose(model.cost(mu)[:, None], mu**2 / 2 * weight / (1 + weight))


def test_fields_come_from_the_projection_not_from_the_fit():
    model = complete()
    solution, x = model.solve(2.0), model.projection.system.states(np.array([[2.0]]))[0]
    np.testing.assert_allclose(solution.control, model.fields["control"].basis @ x[2:6])
    assert solution.state.shape == (7, 2) and solution.cost == model.cost(2.0)
    with pytest.raises(ValueError, match="one point, not 2"):
        model.solve([1, 2])


@pytest.mark.parametrize("query", ["cost", "error_bound", "solve"])
def test_a_model_from_samples_says_what_it_lacks(query):
    with pytest.raises(ValueError, match="this model has no"):
        getattr(reciprocal(), query)(1.0)


def test_a_used_model_goes_to_other_processes():
    model = complete()
    expected = [model.output(1.0), model.output(2.0)]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        np.testing.assert_array_equal(pool.map(model.output, [1.0, 2.0]), expected)
        np.testing.assert_array_equal(pool.apply(model.solve, [1.0]).state, model.solve(1.0).state)


def test_distributed_fields_survive_a_copy_but_not_a_pickle():
    model = complete()
    model = replace(model, fields={"state": replace(model.fields["state"], space=SharedSpace())})
    for twin in (copy.copy(model), copy.deepcopy(model)):
        np.testing.assert_array_equal(twin.solve(1.0).state, model.solve(1.0).state)
    with pytest.raises(ValueError, match="pickled on several ranks"):
        pickle.loads(pickle.dumps(model)).solve(1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"names": ("a", "b")}, "1 outputs need"),
        ({"domain": [[2, 1]]}, "finite ranges"),
        ({"parameters": fx.Parameters(nu=fx.Uniform(0, 1))}, "θ uses mu"),
    ],
)
def test_inconsistent_parts_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        replace(reciprocal(), **change)
