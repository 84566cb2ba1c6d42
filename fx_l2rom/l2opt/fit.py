"""A separable model from samples alone, for outputs whose solver is someone else's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.l2opt.judgement import judged
from fx_l2rom.l2opt.objective import Array
from fx_l2rom.l2opt.problem import Validation, pose
from fx_l2rom.l2opt.recipes import Recipes
from fx_l2rom.l2opt.samples import check_samples, constant_slack, finite_array
from fx_l2rom.l2opt.search import Search
from fx_l2rom.parameters.distributions import Uniform
from fx_l2rom.parameters.named import by_name, is_table, labels
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, ZERO, Theta
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System

Thetas = Sequence[Theta | float]

_MAX_ORDER = 200


def fit(
    points: ArrayLike,
    values: ArrayLike,
    *,
    order: int | None = None,
    weights: ArrayLike | None = None,
    parameters: Parameters | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    a_thetas: Thetas | None = None,
    b_thetas: Thetas = (1,),
    c_thetas: Thetas = (1,),
    validation: Validation = 0.2,
    scale_outputs: bool = True,
    progress: Callable[[], None] | None = None,
) -> ReducedModel:
    """Fit y = C(μ) A(μ)⁻¹ B(μ) to samples. The fit finds its own start, and is deterministic.

    Parameters
    ----------
    points, values
        The samples, shapes (k, d) and (k, outputs). With one column, (k,) will do for either.
        Data frames and dictionaries are matched by name, and lend their names.
    order
        The size of A. By default validation chooses it, up to 20, or 100 for one parameter.
    parameters
        The parameters' names and distributions; by default uniform on the range of the points.
    inputs, outputs
        Names for the columns of `points`, if `parameters` is not given, and of `values`.
    a_thetas, b_thetas, c_thetas
        The coefficients of the terms of A, B and C: numbers, or expressions in
        ``parameters.thetas``. By default A is affine in the inputs, and B and C are constant.
    weights, validation, scale_outputs, progress
        As for `l2_optimize`.

    Returns
    -------
    ReducedModel
        Its `fit` has the errors, and says how A(μ) was found invertible over the domain. A warning
        says if it is poor.
    """
    if order is not None and not (isinstance(order, Integral) and 1 <= order <= _MAX_ORDER):
        raise ValueError(f"order must be an integer from 1 to {_MAX_ORDER} or None, not {order!r}")
    if order is None and isinstance(validation, Real | None) and not validation:
        raise ValueError("validation chooses the order, so give an order or leave validation on")
    inputs, outputs = ((each,) if isinstance(each, str) else each for each in (inputs, outputs))
    if outputs is None and is_table(values):
        outputs = labels(values)
    is_assumed = parameters is None
    if parameters is None:
        if is_table(points):
            inputs = labels(points) if inputs is None else inputs
            points = by_name(points, inputs or (), "points")
        parameters = uniform_parameters(finite_array(points, "points"), inputs)
    elif not isinstance(parameters, Parameters):
        raise TypeError(f"parameters must be a Parameters, not {type(parameters).__name__}")
    elif inputs is not None and tuple(inputs) != parameters.names:
        raise ValueError(f"inputs {tuple(inputs)} differ from the parameters {parameters.names}")
    samples = check_samples(
        parameters, points, values, weights, outputs if is_table(values) else None
    )
    count = samples.values.shape[1]

    if a_thetas is None:
        # Centred, or terms would cancel where a range is narrow beside its distance from zero.
        spans = np.ptp(samples.points, axis=0)
        origins = np.where(np.abs(samples.points).min(axis=0) > spans, parameters.centre, 0.0)
        centred = zip(parameters.thetas, origins.tolist(), spans, strict=True)
        a_thetas = [ONE, *(theta - origin for theta, origin, span in centred if span)]
    empty = System(
        _no_terms(a_thetas, "a_thetas", (0, 0)),
        _no_terms(b_thetas, "b_thetas", (0,)),
        _no_terms(c_thetas, "c_thetas", (count, 0)),
        Affine((), np.zeros((0, count))),
    )
    model = ReducedModel(parameters, empty, _names(outputs, "outputs", "y", count))
    problem = pose(model, samples, validation, scale_outputs)

    found = Search(problem, Recipes(problem, progress))(order)
    system = problem.system(found.descent.matrices)
    model = problem.fitted(system, found.descent, "gauss-newton", "free")
    if is_assumed and model.fit is not None:
        model = replace(model, fit=replace(model.fit, doubted=samples.strangers(parameters)))
    return judged(problem, model, found.witnesses)


def uniform_parameters(points: Array, inputs: Sequence[str] | None) -> Parameters:
    """Return parameters that are uniform on the range of the points."""
    if points.ndim > 2 or points.size == 0:
        raise ValueError(f"points must have shape (k, d) and not be empty, not {points.shape}")
    columns = points.reshape(len(np.atleast_1d(points)), -1)
    low, high = columns.min(axis=0), columns.max(axis=0)
    # A distribution needs some width, even for an input that never varies.
    slack = np.where(low == high, constant_slack(low), 0.0)
    ranges = map(Uniform, (low - slack).tolist(), (high + slack).tolist())
    return Parameters(**dict(zip(_names(inputs, "inputs", "mu", len(low)), ranges, strict=True)))


def _names(given: Sequence[str] | None, keyword: str, stem: str, count: int) -> tuple[str, ...]:
    if given is None:
        return (stem,) if count == 1 else tuple(f"{stem}{j + 1}" for j in range(count))
    names = tuple(given)
    if not (len(names) == len(set(names)) == count and all(isinstance(n, str) for n in names)):
        raise ValueError(f"{keyword} must be {count} distinct name(s), one a column, not {names}")
    return names


def _no_terms(thetas: Thetas, keyword: str, shape: tuple[int, ...]) -> Affine:
    """Return a matrix of order 0 that carries these θ."""
    if not isinstance(thetas, Sequence) or not all(isinstance(t, Theta | Real) for t in thetas):
        raise TypeError(f"{keyword} must be a list of numbers and Theta, not {thetas!r}")
    given = (theta if isinstance(theta, Theta) else Theta.constant(theta) for theta in thetas)
    distinct = tuple(dict.fromkeys(theta for theta in given if theta != ZERO))
    if not distinct:
        raise ValueError(f"{keyword} needs at least one function that is not zero")
    return Affine(distinct, np.zeros((len(distinct), *shape)))
