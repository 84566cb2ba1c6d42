"""A separable model from samples alone, for outputs whose solver is someone else's."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from fx_l2rom.l2opt.coordinates import balance
from fx_l2rom.l2opt.invertibility import SingularStart
from fx_l2rom.l2opt.objective import Array, Terms
from fx_l2rom.l2opt.problem import FitProblem, Validation, pose
from fx_l2rom.l2opt.samples import check_samples, constant_slack, finite_array
from fx_l2rom.l2opt.starts import Dictionary
from fx_l2rom.l2opt.steps import affordable_steps
from fx_l2rom.l2opt.training import Descent, Trainer
from fx_l2rom.parameters.distributions import Uniform
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, ZERO, Theta
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System

Thetas = Sequence[Theta | float]

_ORDERS = (1, 2, 3, 4, 6, 8, 11, 15, 20)
_MAX_ORDER = 200
# A higher order must lower the error by this factor, and the search ends after so many fail to.
_GAIN, _FAILURES = 0.8, 3
_EXACT = 1e-13
# Of the work that l2_optimize allows itself: for each start, and for the last run on all samples.
_SEARCH_SHARE, _FINAL_SHARE = 0.05, 0.15
_TRIAL_STEPS, _STEPS = 15, 100
# Each start projects factor × order + extra fractions, which may be so steep.
_STARTS = ((2, 4, 40.0), (1, 0, 40.0), (3, 12, 40.0), (2, 4, 8.0))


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
    order
        The size of A. By default validation chooses it, up to 20.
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
        Its `fit` has the errors, and says how A(μ) was found invertible over the domain.
    """
    if order is not None and not (isinstance(order, Integral) and 1 <= order <= _MAX_ORDER):
        raise ValueError(f"order must be an integer from 1 to {_MAX_ORDER} or None, not {order!r}")
    if order is None and isinstance(validation, Real | None) and not validation:
        raise ValueError("validation chooses the order, so give an order or leave validation on")
    if parameters is None:
        parameters = _uniform_parameters(finite_array(points, "points"), inputs)
    elif not isinstance(parameters, Parameters):
        raise TypeError(f"parameters must be a Parameters, not {type(parameters).__name__}")
    elif inputs is not None and tuple(inputs) != parameters.names:
        raise ValueError(f"inputs {tuple(inputs)} differ from the parameters {parameters.names}")
    samples = check_samples(parameters, points, values, weights)
    count = samples.values.shape[1]

    if a_thetas is None:
        # Centred, or terms would cancel where a range is narrow beside its distance from zero.
        centred = zip(parameters.thetas, parameters.centre, np.ptp(samples.points, 0), strict=True)
        a_thetas = [ONE, *(theta - float(centre) for theta, centre, span in centred if span)]
    empty = System(
        _no_terms(a_thetas, "a_thetas", (0, 0)),
        _no_terms(b_thetas, "b_thetas", (0,)),
        _no_terms(c_thetas, "c_thetas", (count, 0)),
        Affine((), np.zeros((0, count))),
    )
    model = ReducedModel(parameters, empty, _names(outputs, "outputs", "y", count))
    problem = pose(model, samples, validation, scale_outputs)

    best = _search(problem, order, progress)
    limit = affordable_steps(problem.whole, best.trainer.unknowns, _FINAL_SHARE)
    descent = problem.finish(best.trainer, best.descent, limit)
    return problem.fitted(problem.system(descent.matrices), descent, "gauss-newton", "free")


@dataclass(frozen=True)
class _Candidate:
    start: Terms
    trainer: Trainer
    descent: Descent

    @property
    def error(self) -> float:
        """The worse of the two errors: a few held-back samples may be met by luck."""
        return float(np.fmax(self.descent.errors[-1], self.descent.held_errors[-1]))


def _search(
    problem: FitProblem, order: int | None, progress: Callable[[], None] | None
) -> _Candidate:
    """Return the best model of this order, or of the lowest that no higher one clearly beats."""
    count, dimension = problem.samples.points.shape
    corners = np.random.default_rng(0).integers(2, size=(256, dimension))
    probes = problem.model.system.a.coefficients(problem.box[np.arange(dimension), corners])
    dictionary = Dictionary(problem.training, np.vstack([probes, problem.spread.a]))

    best, failures = None, 0
    for size in [order] if order else [n for n in _ORDERS if n <= max(1, count // 2)]:
        found = _best_of_order(problem, dictionary, size, progress)
        if found and (best is None or found.error < _GAIN * best.error):
            best, failures = found, 0
        else:
            failures += 1
        if failures == _FAILURES or (best and best.error <= _EXACT):
            break
    if best is None:
        raise RuntimeError("found no start whose A(μ) is invertible; try smoother a_thetas")
    return best


def _best_of_order(
    problem: FitProblem, dictionary: Dictionary, order: int, progress: Callable[[], None] | None
) -> _Candidate | None:
    """Try several starts briefly, as the error has many local minima, and train the best."""
    tried = []
    for factor, extra, steepest in _STARTS:
        start = dictionary.start(order, factor * order + extra, steepest)
        try:
            start = balance(start, problem.spread, None)
            trainer = problem.trainer(start, progress=progress)
            limit = affordable_steps(problem.training, trainer.unknowns, _SEARCH_SHARE)
            descent = trainer.descend(
                start, problem.training, min(limit, _TRIAL_STEPS), problem.held
            )
        except SingularStart:
            continue  # a θ that is not affine left the range that the probes saw
        tried.append(_Candidate(start, trainer, descent))
        if limit <= _TRIAL_STEPS or tried[-1].error <= _EXACT:
            return min(tried, key=lambda candidate: candidate.error)
    if not tried:
        return None
    best = min(tried, key=lambda candidate: candidate.error)
    descent = best.trainer.descend(best.start, problem.training, min(limit, _STEPS), problem.held)
    return min(replace(best, descent=descent), best, key=lambda candidate: candidate.error)


def _uniform_parameters(points: Array, inputs: Sequence[str] | None) -> Parameters:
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
    names = (given,) if isinstance(given, str) else tuple(given)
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
