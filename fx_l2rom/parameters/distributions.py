"""Bounded distributions of one parameter."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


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
        _check_numbers(self)
        if self.low <= 0:
            raise ValueError(f"LogUniform needs a positive low, not {self.low}")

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
        _check_numbers(self)
        if self.std <= 0:
            raise ValueError(f"TruncatedNormal needs a positive std, not {self.std}")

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


@dataclass(frozen=True)
class SciPyDistribution:
    """A continuous family of scipy.stats by name, with its shapes, location and scale."""

    family: str
    arguments: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "arguments", tuple(map(float, self.arguments)))
        if not (math.isfinite(self.high - self.low) and self.low < self.high):
            raise ValueError(
                f"a parameter needs a bounded range, but scipy.stats.{self.family} with the "
                f"arguments {self.arguments} lies on [{self.low}, {self.high}]"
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


Distribution = Uniform | LogUniform | TruncatedNormal | SciPyDistribution

_KINDS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "log-uniform": LogUniform,
    "truncated-normal": TruncatedNormal,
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
            f"parameter {name!r} needs Uniform, LogUniform, TruncatedNormal or a frozen continuous "
            f"distribution that scipy.stats has by name, such as beta(2, 5); got {given!r}"
        )
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = {"loc": 0, "scale": 1, **dict(zip(keys, given.args, strict=False)), **given.kwds}
    return SciPyDistribution(family.name, tuple(values[key] for key in keys))


def probabilities(distribution: Distribution, values: Array) -> Array:
    """Return the probability of lying below each of `values`."""
    return distribution._probability(np.clip(values, distribution.low, distribution.high))


def to_json(distribution: Distribution) -> dict[str, Any]:
    """Return the distribution's kind and its numbers."""
    kind = next(kind for kind, cls in _KINDS.items() if isinstance(distribution, cls))
    return {"kind": kind, **asdict(distribution)}


def from_json(data: dict[str, Any]) -> Distribution:
    """Invert `to_json`."""
    if data["kind"] not in _KINDS:
        raise ValueError(f"there is no distribution {data['kind']!r}")
    return _KINDS[data["kind"]](**{key: value for key, value in data.items() if key != "kind"})


def _check_numbers(distribution: Uniform | LogUniform | TruncatedNormal) -> None:
    kind = type(distribution).__name__
    for field in fields(distribution):
        value = getattr(distribution, field.name)
        if not isinstance(value, Real):
            raise TypeError(f"{kind} needs a number for {field.name}, not {value!r}")
        if not math.isfinite(value):
            raise ValueError(f"{kind} needs a finite {field.name}, not {value}")
        object.__setattr__(distribution, field.name, float(value))
    if not 0 < distribution.high - distribution.low < math.inf:
        raise ValueError(f"{kind} needs low < high, not {distribution.low}, {distribution.high}")
