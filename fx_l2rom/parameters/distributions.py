"""Distributions of one parameter."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

TAIL = 1e-6
"""The probability beyond the range that is trained on, at each end of an unbounded parameter."""


@dataclass(frozen=True)
class Uniform:
    """The uniform distribution on [low, high]."""

    low: float
    high: float

    def __post_init__(self) -> None:
        _check_numbers(self)

    def quantile(self, levels: Array) -> Array:
        """Return the values below which the probabilities `levels` lie."""
        return (1 - levels) * self.low + levels * self.high

    def _probability(self, values: Array) -> Array:
        return (values - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class LogUniform:
    """The distribution on [low, high] whose logarithm is uniform; low is positive."""

    low: float
    high: float

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("low",))

    def quantile(self, levels: Array) -> Array:
        """Return the values below which the probabilities `levels` lie."""
        return self.low ** (1 - levels) * self.high**levels

    def _probability(self, values: Array) -> Array:
        return (np.log(values) - math.log(self.low)) / (math.log(self.high) - math.log(self.low))


@dataclass(frozen=True)
class TruncatedNormal:
    """A normal distribution restricted to [low, high]; mean and std are those before the cut."""

    mean: float
    std: float
    low: float
    high: float

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("std",))

    def quantile(self, levels: Array) -> Array:
        """Return the values below which the probabilities `levels` lie."""
        from scipy.stats import truncnorm

        return self.mean + self.std * truncnorm.ppf(levels, *self._ends)

    def _probability(self, values: Array) -> Array:
        from scipy.stats import truncnorm

        return truncnorm.cdf((values - self.mean) / self.std, *self._ends)

    @property
    def _ends(self) -> tuple[float, float]:
        return (self.low - self.mean) / self.std, (self.high - self.mean) / self.std


class _Gaussian:
    """A distribution that is known by its normal scores."""

    def quantile(self: Any, levels: Array) -> Array:
        """Return the values below which the probabilities `levels` lie."""
        from scipy.special import ndtri

        return from_scores(self, ndtri(levels))

    def _probability(self: Any, values: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(scores(self, values))


@dataclass(frozen=True)
class Normal(_Gaussian):
    """The normal distribution."""

    mean: float
    std: float
    low, high = -math.inf, math.inf

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("std",))


@dataclass(frozen=True)
class LogNormal(_Gaussian):
    """The distribution whose logarithm is normal, with mean log(median) and deviation sigma."""

    median: float
    sigma: float
    low, high = 0.0, math.inf

    def __post_init__(self) -> None:
        _check_numbers(self, positive=("median", "sigma"))


@dataclass(frozen=True)
class SciPyDistribution:
    """A continuous family of scipy.stats by name, with its shapes, location and scale."""

    family: str
    arguments: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "arguments", tuple(map(float, self.arguments)))
        low, high = trained_range(self)
        if not (math.isfinite(high - low) and low < high):
            raise ValueError(
                f"scipy.stats.{self.family} with the arguments {self.arguments} is no distribution "
                f"with a finite spread: it lies on [{low}, {high}]"
            )

    @cached_property
    def _frozen(self) -> Any:
        from scipy import stats

        family = vars(stats).get(self.family)
        if not isinstance(family, stats.rv_continuous):
            raise ValueError(f"scipy.stats has no continuous distribution {self.family!r}")
        return family(*self.arguments)

    @property
    def low(self) -> float:
        """The lower end of the support."""
        return float(self._frozen.support()[0])

    @property
    def high(self) -> float:
        """The upper end of the support."""
        return float(self._frozen.support()[1])

    def quantile(self, levels: Array) -> Array:
        """Return the values below which the probabilities `levels` lie."""
        return self._frozen.ppf(levels)

    def _probability(self, values: Array) -> Array:
        return self._frozen.cdf(values)


Distribution = Uniform | LogUniform | TruncatedNormal | Normal | LogNormal | SciPyDistribution

_KINDS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "log-uniform": LogUniform,
    "truncated-normal": TruncatedNormal,
    "normal": Normal,
    "log-normal": LogNormal,
    "scipy": SciPyDistribution,
}


def as_distribution(name: str, given: Any) -> Distribution:
    """Return `given`, or the storable form of a frozen scipy.stats distribution."""
    if isinstance(given, Distribution):
        return given
    from scipy import stats

    family: Any = getattr(given, "dist", None)
    known = isinstance(family, stats.rv_continuous) and type(family) is type(
        vars(stats).get(family.name)
    )
    if not known:
        raise TypeError(
            f"parameter {name!r} needs Uniform, LogUniform, Normal, LogNormal, TruncatedNormal or "
            f"a frozen continuous distribution that scipy.stats has by name, such as beta(2, 5); "
            f"got {given!r}"
        )
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1, **dict(zip(keys, given.args, strict=False)), **given.kwds}
    return SciPyDistribution(family.name, tuple(values[key] for key in keys))


def probabilities(distribution: Distribution, values: Array) -> Array:
    """Return the probability of lying below each of `values`."""
    return distribution._probability(np.clip(values, distribution.low, distribution.high))


def is_bounded(distribution: Distribution) -> bool:
    """Tell whether both ends of the support are finite."""
    return math.isfinite(distribution.high - distribution.low)


def trained_range(distribution: Distribution) -> tuple[float, float]:
    """Return the support, without the last millionth at either end if it is unbounded."""
    if is_bounded(distribution):
        return distribution.low, distribution.high
    with np.errstate(over="ignore"):
        low, high = distribution.quantile(np.array([TAIL, 1 - TAIL])).tolist()
    return low, high


def scores(distribution: Distribution, values: Array) -> Array:
    """Return the standard normal values that have the same probabilities as `values`."""
    if isinstance(distribution, Normal):
        return (values - distribution.mean) / distribution.std
    if isinstance(distribution, LogNormal):
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0.0) / distribution.median) / distribution.sigma
    from scipy.special import ndtri

    return ndtri(probabilities(distribution, values))


def from_scores(distribution: Distribution, normal: Array) -> Array:
    """Invert `scores`."""
    from scipy.special import ndtr

    if isinstance(distribution, Normal):
        return distribution.mean + distribution.std * normal
    if isinstance(distribution, LogNormal):
        return distribution.median * np.exp(distribution.sigma * normal)
    if isinstance(distribution, SciPyDistribution):
        # Levels near 1 have too few digits for an upper tail.
        tails, frozen = ndtr(-np.abs(normal)), distribution._frozen
        return np.where(normal > 0, frozen.isf(tails), frozen.ppf(tails))
    return distribution.quantile(ndtr(normal))


def to_json(distribution: Distribution) -> dict[str, Any]:
    """Return the distribution's kind and its numbers."""
    kind = next(kind for kind, cls in _KINDS.items() if isinstance(distribution, cls))
    return {"kind": kind, **asdict(distribution)}


def from_json(data: dict[str, Any]) -> Distribution:
    """Invert `to_json`."""
    if data["kind"] not in _KINDS:
        raise ValueError(f"there is no distribution {data['kind']!r}")
    return _KINDS[data["kind"]](**{key: value for key, value in data.items() if key != "kind"})


def _check_numbers(distribution: Distribution, positive: tuple[str, ...] = ()) -> None:
    kind = type(distribution).__name__
    for field in fields(distribution):
        value = getattr(distribution, field.name)
        if not isinstance(value, Real):
            raise TypeError(f"{kind} needs a number for {field.name}, not {value!r}")
        if not math.isfinite(value):
            raise ValueError(f"{kind} needs a finite {field.name}, not {value}")
        object.__setattr__(distribution, field.name, float(value))
    for name in positive:
        if (value := getattr(distribution, name)) <= 0:
            raise ValueError(f"{kind} needs a positive {name}, not {value}")
    is_open = isinstance(distribution, _Gaussian)
    low, high = trained_range(distribution) if is_open else (distribution.low, distribution.high)
    if not 0 < high - low < math.inf:
        raise ValueError(f"{kind} needs low < high, not {low}, {high}")
