"""Randomised quasi-Monte Carlo: independent scramblings of a Sobol sequence.

Each scrambling, or replicate, gives an estimate of its own. Their scatter is the sampling error,
which the formula σ / √n for independent points would overstate many times.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.space import Parameters

Array = NDArray[np.float64]

REPLICATES = 16
DEFAULT_SAMPLES = 2**16
_MAX_ENTRIES = 2**26


@dataclass(frozen=True, eq=False)
class Estimate:
    """A statistic's `value` and its standard `error` due to sampling, in arrays of one shape.

    For a model from `fit` or `l2_optimize`, `fit_error` estimates how far the fit's own error can
    move the value. More samples do not lower that. It is NaN for a cost, which is not fitted.
    """

    value: Array
    error: Array
    fit_error: Array | None = None


def standard_error(replicates: Array) -> Array:
    """Return the standard error of the mean of independent estimates along the first axis."""
    return deviation(replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)


def deviation(differences: Array) -> Array:
    """Return the root mean square along the first axis, safe from overflow and underflow."""
    scale = np.abs(differences).max(axis=0)
    return scale * np.sqrt(np.mean((differences / np.where(scale > 0, scale, 1)) ** 2, axis=0))


def rounded_samples(samples: int, entries_each: int, least: int = REPLICATES) -> int:
    """Round up to a power of 2, at which Sobol points are balanced, and check the limits."""
    if not isinstance(samples, Integral):
        raise TypeError(f"samples must be an integer, not {samples!r}")
    most = 2 ** ((_MAX_ENTRIES // entries_each).bit_length() - 1)
    if not least <= samples <= most:
        raise ValueError(f"samples must be between {least} and {most:,} here, not {samples:,}")
    return 2 ** (int(samples) - 1).bit_length()


def generators(seed: int, count: int) -> list[np.random.Generator]:
    """Return independent streams; the first few do not depend on `count`."""
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be an integer that is not negative, not {seed!r}")
    return np.random.default_rng(seed).spawn(count)


def replicate_levels(dimension: int, samples: int, seed: int) -> Iterator[Array]:
    """Yield each replicate's points of the unit cube, shape (samples / REPLICATES, dimension)."""
    from scipy.stats import qmc

    for generator in generators(seed, REPLICATES):
        yield qmc.Sobol(dimension, bits=52, rng=generator).random(samples // REPLICATES)


def replicate_points(parameters: Parameters, samples: int, seed: int) -> Array:
    """Return the points of one replicate after another, shape (samples, d)."""
    levels = replicate_levels(len(parameters), samples, seed)
    return np.concatenate([parameters.quantiles(each) for each in levels])
