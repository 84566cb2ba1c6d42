"""How far a fitted model can be trusted.

The model has seen every sample, so it is judged by witnesses: the same fit, made without a part of
the samples. Their errors on those parts show noise and bias. Their distances from the model, all
over its domain, show what the samples leave open, such as a spike between two of them. One witness
may have gone astray, so medians count.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.l2opt.objective import Array
from fx_l2rom.l2opt.problem import FitProblem, Fold
from fx_l2rom.reduced.model import ReducedModel
from fx_l2rom.reduced.system import System

_PROBES, _CORNERS = 1024, 16
_CONFIRMED = 0.25  # of an overshoot: witnesses that are this near have it too
_CREDIBLE = 0.02  # of the spread: a worse fit cannot know of values beyond the samples'


@dataclass(frozen=True, eq=False)
class Witness:
    """A `system` that was trained on a `fold`. The model that is judged went on from its own."""

    system: System
    fold: Fold
    is_own: bool = False


def probes(problem: FitProblem) -> Array:
    """Return points in the trained box: draws, as many between the samples, and some corners."""
    parameters = problem.model.parameters
    low, high = problem.samples.covered_box(parameters).T
    corners = np.where(np.random.default_rng(0).integers(2, size=(_CORNERS, len(low))), low, high)
    # Even steps in probability miss no gap between the samples of one parameter.
    levels = (np.arange(_PROBES)[:, None] + 0.5) / _PROBES
    draws = parameters.quantiles(levels) if len(low) == 1 else parameters.sample(_PROBES, seed=1)
    return np.vstack([np.clip(draws, low, high), problem.samples.between(_PROBES), corners])


def judged(
    problem: FitProblem,
    model: ReducedModel,
    witnesses: Sequence[Witness],
    start: System | None = None,
) -> ReducedModel:
    """Record the model's errors, and warn if it is poor. A `start` vouches for its own values."""
    assert model.fit is not None
    samples, points = problem.samples, probes(problem)
    values, spread = model._outputs(points), problem.spread_of_values
    errors = trained = samples.size(model._outputs(samples.points) - samples.values)
    others = [each for each in witnesses if not each.is_own]
    distances = np.full(values.shape, np.inf)
    if witnesses:
        misses = (
            u.size(w.system.outputs(u.points) - u.values) for w in witnesses if (u := w.fold.unseen)
        )
        errors = np.median(list(misses), axis=0)
    if witnesses and witnesses[0].fold.share:
        seen = (
            values if w.system is model.system else w.system.outputs(points)
            for w in others or witnesses
        )
        distances = np.median([np.abs(each - values) for each in seen], axis=0)
        errors = np.maximum(np.maximum(errors, trained), _typical(distances))

    extremes = points[np.r_[values.argmin(axis=0), values.argmax(axis=0), -_CORNERS:0]]
    known = (
        samples.values if start is None else np.vstack([samples.values, start.outputs(extremes)])
    )
    beyond, width = _beyond(values, known), np.maximum(np.ptp(known, axis=0), spread)
    is_credible = errors <= _CREDIBLE * spread
    beyond[is_credible & bool(others) & (distances <= _CONFIRMED * beyond)] = 0.0
    errors = np.maximum(errors, np.where(is_credible, 0.0, _typical((beyond - width).clip(0))))
    record = replace(
        model.fit,
        training_error=float(np.linalg.norm(trained / problem.scales)),
        spread_error=_largest_ratio(errors, spread),
        overshoot=_largest_ratio(beyond, width),
    )
    if witnesses:
        record = replace(
            record,
            validation_error=float(np.linalg.norm(errors / problem.scales)),
            validation=witnesses[0].fold.words + f", {len(witnesses)} times" * (len(witnesses) > 1),
            output_errors=errors,
        )
    if record.complaint:
        warnings.warn(record.complaint, stacklevel=3)
    return replace(model, fit=record)


def with_wildness(problem: FitProblem, system: System, error: float) -> float:
    """Add to a model's `error` how far it leaves the samples' range, unless it is credible."""
    if error <= _CREDIBLE * np.linalg.norm(problem.spread_of_values / problem.scales):
        return error
    try:
        beyond = _beyond(system.outputs(probes(problem)), problem.samples.values)
    except RuntimeError:
        return np.inf
    excess = (beyond - np.ptp(problem.samples.values, axis=0) / 2).clip(0) / problem.scales
    return error + float(np.linalg.norm(excess) / np.sqrt(len(excess)))


def _beyond(values: Array, known: Array) -> Array:
    return np.maximum(values - known.max(axis=0), known.min(axis=0) - values).clip(0)


def _typical(values: Array) -> Array:
    """Return the larger root mean square, over the probes of either kind that are no corners."""
    kinds = values[:-_CORNERS].reshape(2, _PROBES, -1)
    return np.hypot.reduce(kinds, axis=1).max(axis=0) / np.sqrt(_PROBES)


def _largest_ratio(values: Array, sizes: Array) -> float:
    return float((values / np.where(sizes > 0, sizes, np.inf)).max())
