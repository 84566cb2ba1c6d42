"""The distribution of a model's outputs: moments, quantiles and measures of risk."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.parameters.space import real_array
from fx_l2rom.uq.quantities import Model, Quantities, warning_once
from fx_l2rom.uq.sampling import (
    DEFAULT_SAMPLES,
    REPLICATES,
    Estimate,
    deviation,
    replicate_points,
    rounded_samples,
    standard_error,
)

Array = NDArray[np.float64]

_NORMAL = 2.1  # standard errors in a 95 % interval from 16 replicates


@dataclass(frozen=True, eq=False)
class OutputSample:
    """A model's `values` (n, m) at `points` (n, d), as `propagate` drew them or was given them.

    Each statistic is an `Estimate` of shape (m,), with one entry for each of `names`. Its error
    comes from the scatter of so many `replicates`, which for given points is one for each.
    `fit_errors` are the root mean square errors of a fitted model's outputs.
    """

    names: tuple[str, ...]
    points: Array
    values: Array
    replicates: int = REPLICATES
    fit_errors: Array | None = None

    def mean(self) -> Estimate:
        """Return the mean."""
        return self._fitted(self._mean(self.values))

    def std(self) -> Estimate:
        """Return the standard deviation."""
        # Taking off one value first leaves a constant output without any rounding noise.
        shifted = self.values - self.values[0]
        centred = shifted - shifted.mean(axis=0)
        std = deviation(centred)
        relative_variance = self._mean((centred / np.where(std > 0, std, 1)) ** 2)
        return self._fitted(Estimate(std, std * relative_variance.error / 2))

    def quantile(self, level: float | Sequence[float]) -> Estimate:
        """Return the value that is not exceeded with probability `level`.

        A list of levels gives a row for each.
        """
        levels = self._checked(level)
        return self._fitted(_stacked([self._quantile(each) for each in levels.ravel()], levels))

    def exceedance(self, threshold: ArrayLike) -> Estimate:
        """Return the probability of a value above `threshold`, a number or one for each name.

        The error is at least 1 / n: an event that no sample shows may still be that likely.
        """
        thresholds = np.asarray(threshold, dtype=np.float64)
        if thresholds.shape not in ((), (len(self.names),)) or np.isnan(thresholds).any():
            raise ValueError(
                f"threshold must be a number, or one for each of {self.names}, not {thresholds}"
            )
        share = self._mean((self.values > thresholds).astype(np.float64))
        estimate = Estimate(share.value, np.maximum(share.error, 1 / len(self.values)))
        if self.fit_errors is None:
            return estimate
        # The share of the values that the fit's error could carry across the threshold
        near = (np.abs(self.values - thresholds) <= self.fit_errors).mean(axis=0)
        return replace(estimate, fit_error=np.where(np.isnan(self.fit_errors), np.nan, near))

    def cvar(self, level: float | Sequence[float]) -> Estimate:
        """Return the conditional value at risk: the mean of the largest 1 − `level` of values.

        A list of levels gives a row for each.
        """
        levels = self._checked(level)
        # All of the error may lie in the tail.
        return self._fitted(
            _stacked([self._cvar(each) for each in levels.ravel()], levels),
            (1 - levels[..., None]) ** -0.5,
        )

    def _quantile(self, level: float) -> Estimate:
        """Turn the error of the probability at the quantile into one of the value, after Woodruff.

        The scatter of the replicates' own quantiles would miss their common bias in a tail.
        """
        value = np.quantile(self.values, level, axis=0, method="hazen")
        reach = _NORMAL * self.exceedance(value).error
        ends = [
            np.quantile(column, np.clip([level - own, level + own], 0, 1), method="hazen")
            for column, own in zip(self.values.T, reach, strict=True)
        ]
        return Estimate(value, np.abs(ends - value[:, None]).max(axis=1) / _NORMAL)

    def _cvar(self, level: float) -> Estimate:
        # Rockafellar and Uryasev's form is stationary in the quantile, whose error so drops out.
        quantile = np.quantile(self.values, level, axis=0, method="hazen")
        excess = self._mean(np.maximum(self.values - quantile, 0) / (1 - level))
        return Estimate(quantile + excess.value, excess.error)

    def _fitted(self, estimate: Estimate, gain: Array | float = 1.0) -> Estimate:
        if self.fit_errors is None:
            return estimate
        return replace(estimate, fit_error=gain * self.fit_errors * np.ones(estimate.value.shape))

    def _mean(self, values: Array) -> Estimate:
        # NumPy sums pairwise only along the last axis, and the error may be as small as rounding.
        groups = values.reshape(self.replicates, -1, values.shape[1]).swapaxes(1, 2)
        means = np.ascontiguousarray(groups).mean(axis=2)
        return Estimate(means.mean(axis=0), standard_error(means))

    def _checked(self, level: float | Sequence[float]) -> Array:
        levels = real_array(level, "a level")
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"a level must lie strictly between 0 and 1, not {level}")
        needed = np.ceil(REPLICATES / np.minimum(levels, 1 - levels).min())
        if len(self.values) < needed:
            warnings.warn(
                f"{len(self.values)} samples are too few for level {level}, so the stated error "
                f"is not reliable; take at least {needed:.0f}",
                stacklevel=3,
            )
        return levels


def propagate(
    model: Model,
    points: ArrayLike | None = None,
    *,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
    cost: bool | None = None,
) -> OutputSample:
    """Evaluate a model on a sample of its parameters, for statistics to be taken from.

    Parameters
    ----------
    model
        Anything with `parameters`, `names` and `output`. Under MPI, all ranks get the same result.
    points
        Your own sample, shape (n, d). The errors hold if its points are independent draws.
    samples
        Otherwise the number of Sobol points, at least 16; it is rounded up to a power of 2.
    seed
        Chooses their scramblings.
    cost
        Whether to add the optimal cost after the outputs, as "cost". By default it is added for
        projected models.
    """
    quantities = Quantities.of(model, cost)
    if points is not None:
        batch, _ = model.parameters.batch(points)
        if len(batch) < 2:
            raise ValueError(f"statistics need at least two points, not {len(batch)}")
        with warning_once():
            return OutputSample(
                quantities.names, batch, quantities(batch), len(batch), quantities.fit_errors
            )
    count = rounded_samples(samples, len(model.parameters) + len(quantities.names))
    batch = replicate_points(model.parameters, count, seed)
    with warning_once():
        return OutputSample(
            quantities.names, batch, quantities.drawn(batch), REPLICATES, quantities.fit_errors
        )


def _stacked(estimates: list[Estimate], levels: Array) -> Estimate:
    values, errors = np.array([(each.value, each.error) for each in estimates]).swapaxes(0, 1)
    return Estimate(values.reshape(*levels.shape, -1), errors.reshape(*levels.shape, -1))
