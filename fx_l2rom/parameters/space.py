"""Named random parameters, and the points drawn from them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.parameters.distributions import (
    Distribution,
    LogNormal,
    LogUniform,
    Normal,
    as_distribution,
    is_bounded,
    trained_range,
)
from fx_l2rom.parameters.gauss import gauss_rule
from fx_l2rom.parameters.named import by_name
from fx_l2rom.parameters.region import Ball
from fx_l2rom.parameters.theta import Theta

Array = NDArray[np.float64]

_MAX_ENTRIES = 2**28
_LEAST_LEVEL = 2.0**-53  # a generator may give 0, whose quantile is infinite
_TYPED = 1e-5  # of a correlation: what typing a covariance matrix to six digits leaves


class Parameters:
    """Random parameters, in the order given: ``Parameters(mu=Uniform(0.1, 10))``.

    They are independent, unless they are made `correlated`.

    Parameters
    ----------
    **distributions
        `Uniform`, `LogUniform`, `Normal`, `LogNormal`, `TruncatedNormal`, or a frozen continuous
        distribution of scipy.stats. With none the problem is deterministic, and its one point is
        the empty one.
    """

    def __init__(self, /, **distributions: Any) -> None:
        self._distributions = {
            name: as_distribution(name, given) for name, given in distributions.items()
        }
        self._covariance: tuple[tuple[float, ...], ...] | None = None

    def correlated(self, covariance: ArrayLike) -> Parameters:
        """Return the same parameters, with this `covariance` among the normal ones.

        The matrix has a row for each `Normal` and `LogNormal` parameter, in their order. It is that
        of a log-normal one's logarithm, so its diagonal holds the squares of `std` and `sigma`.
        """
        matrix, spreads = real_array(covariance, "covariance"), self._spreads
        if matrix.shape != (len(spreads),) * 2 or not np.isfinite(matrix).all():
            raise ValueError(
                f"covariance must be finite, with a row and a column for each of the "
                f"{len(spreads)} Normal and LogNormal parameters, not of shape {matrix.shape}"
            )
        for (name, spread), own in zip(spreads.items(), matrix.diagonal(), strict=True):
            if abs(own / spread**2 - 1) > _TYPED:
                raise ValueError(
                    f"covariance gives {name} the variance {own:g}, but its distribution has "
                    f"{spread**2:g}"
                )
        sizes = np.array(list(spreads.values()))
        correlation = matrix / np.outer(sizes, sizes)
        is_symmetric = np.abs(correlation - correlation.T).max(initial=0.0) <= _TYPED
        if not is_symmetric or np.linalg.eigvalsh(correlation).min(initial=1.0) <= 1e-12:
            raise ValueError("covariance must be symmetric and positive definite")
        result = Parameters(**self._distributions)
        if np.triu(matrix, 1).any():
            result._covariance = tuple(map(tuple, ((matrix + matrix.T) / 2).tolist()))
        return result

    @property
    def covariance(self) -> Array | None:
        """The matrix that was given to `correlated`, or None if all are independent."""
        return None if self._covariance is None else np.array(self._covariance)

    @property
    def names(self) -> tuple[str, ...]:
        """The names, in the order of a point's entries."""
        return tuple(self._distributions)

    @property
    def distributions(self) -> Mapping[str, Distribution]:
        """The distribution of each parameter."""
        return MappingProxyType(self._distributions)

    @property
    def bounds(self) -> Array:
        """The lowest and highest value of each parameter that is trained on, shape (d, 2).

        An unbounded distribution is cut at its quantiles of 1e-6 and 1 − 1e-6. Draws may lie
        beyond.
        """
        return self._bounds.copy()

    @property
    def centre(self) -> Array:
        """The medians, shape (d,)."""
        return self.quantiles(np.full((1, len(self)), 0.5))[0]

    @property
    def thetas(self) -> tuple[Theta, ...]:
        """Each parameter as a `Theta`, from which other θ are built."""
        return tuple(Theta.parameter(index, name) for index, name in enumerate(self.names))

    def __len__(self) -> int:
        return len(self._distributions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Parameters) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={each}" for name, each in self._distributions.items())
        return f"Parameters({listed})" + f".correlated({self._covariance})" * bool(self._covariance)

    def constants(self, mesh: Any) -> tuple[Any, ...]:
        """Return one UFL constant on `mesh` for each parameter, to write forms with."""
        from fx_l2rom.problem.constants import parameter_constants

        return tuple(parameter_constants(self, mesh))

    def quantiles(self, levels: Array) -> Array:
        """Map probabilities (n, d) in [0, 1] to points (n, d), so that uniform ones give a sample.

        The level of a correlated parameter is that of its distribution given the earlier ones.
        """
        if levels.shape[1:] != (len(self),) or not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"levels must have shape (n, {len(self)}) and lie in [0, 1]")
        points = np.empty(levels.shape)
        for column, each in enumerate(self._distributions.values()):
            least = 0.0 if is_bounded(each) else _LEAST_LEVEL
            own = each.quantile(np.clip(levels[:, column], least, 1 - least))
            points[:, column] = np.clip(own, each.low, each.high)
        return self._mixed(points)

    def grid(self, n: int) -> Array:
        """Return a grid of `n` points a side, ends included, shape (n**d, d).

        The spacing is even, or geometric for a `LogUniform` or `LogNormal` parameter. One point is
        the centre.
        """
        self._check_count(n, power=len(self))
        if n == 1 or not len(self):
            return self.centre[None]
        return _tensor(
            [
                (np.geomspace if isinstance(each, LogUniform | LogNormal) else np.linspace)(
                    low, high, n
                )
                for each, (low, high) in zip(
                    self._distributions.values(), self._bounds, strict=True
                )
            ]
        )

    def sample(self, n: int, seed: int = 0) -> Array:
        """Return `n` independent random points, shape (n, d)."""
        self._check_count(n)
        return self.quantiles(np.random.default_rng(seed).random((n, len(self))))

    def sobol(self, n: int, seed: int = 0) -> Array:
        """Return `n` scrambled Sobol points, shape (n, d). They are most even for a power of 2."""
        from scipy.stats import qmc

        self._check_count(n)
        if not len(self):
            return np.empty((n, 0))
        engine = qmc.Sobol(len(self), rng=np.random.default_rng(seed))
        return self.quantiles(engine.random_base2(max(int(n) - 1, 0).bit_length())[:n])

    def quadrature(self, n: int, rule: str = "gauss", seed: int = 0) -> tuple[Array, Array]:
        """Return points (k, d) and weights (k,) that sum to 1, for taking means.

        `rule` is "gauss" (a tensor rule, `n` points a side), "sobol" or "random" (`n` points).
        """
        if rule not in ("gauss", "sobol", "random"):
            raise ValueError(f"rule must be 'gauss', 'sobol' or 'random', not {rule!r}")
        self._check_count(n, power=len(self) if rule == "gauss" else 1)
        if n == 0:
            raise ValueError("a quadrature rule needs at least one point")
        if rule != "gauss":
            return (self.sobol if rule == "sobol" else self.sample)(n, seed), np.full(n, 1 / n)
        rules = [gauss_rule(each, n) for each in self._distributions.values()]
        points = self._mixed(_tensor([x for x, _ in rules]))
        return points, _tensor([w for _, w in rules]).prod(axis=1)

    def batch(self, points: ArrayLike | None) -> tuple[Array, bool]:
        """Return `points` as a finite array (n, d), and whether they were a single point.

        A single point has shape (d,). With one parameter it is a number, and (n,) is n points.
        With none it may be None. A dictionary or a data frame is matched by name.
        """
        if points is None and self._distributions:
            raise TypeError(f"give a value of the parameters {', '.join(self.names)}")
        named = () if points is None else by_name(points, self.names, "points")
        array, count = real_array(named, "points"), len(self._distributions)
        if named is not points and array.shape == (1,):
            array = array.reshape(())  # One named number is one point.
        single = array.shape == (() if count == 1 else (count,))
        if single or (array.ndim == 1 and (count == 1 or array.size == 0)):
            array = array.reshape(1 if single else len(array), count)
        elif array.ndim != 2 or array.shape[1] != count:
            shapes = f"(n, {count}) or ({count},)" if count != 1 else "(n, 1), (n,) or ()"
            names = ", ".join(self.names) or "no parameters"
            raise ValueError(f"points of {names} must have shape {shapes}, not {array.shape}")
        # The extremes show any NaN or infinity, without a mask the size of the batch.
        extremes = (array.min(), array.max()) if array.size > count else array.ravel().tolist()
        if not all(map(math.isfinite, extremes)):
            row, column = np.argwhere(~np.isfinite(array))[0]
            raise ValueError(
                f"points must be finite, but {self.names[column]} is {array[row, column]} "
                f"in point {row}"
            )
        return array, single

    @property
    def _key(self) -> tuple[Any, ...]:
        return tuple(self._distributions.items()), self._covariance

    @cached_property
    def _bounds(self) -> Array:
        return np.reshape([trained_range(each) for each in self._distributions.values()], (-1, 2))

    @property
    def _spreads(self) -> dict[str, float]:
        """The standard deviations of the parameters that may be correlated, or of their logs."""
        return {
            name: each.std if isinstance(each, Normal) else each.sigma
            for name, each in self._distributions.items()
            if isinstance(each, Normal | LogNormal)
        }

    @cached_property
    def _ball(self) -> Ball | None:
        """The region of the unbounded parameters, if there are any."""
        names = [name for name, each in self._distributions.items() if not is_bounded(each)]
        root, spreads = np.eye(len(names)), self._spreads
        if (covariance := self.covariance) is not None:
            own = [names.index(name) for name in spreads]
            root[np.ix_(own, own)] = np.linalg.cholesky(covariance) / np.c_[list(spreads.values())]
        columns = [self.names.index(name) for name in names]
        return Ball(columns, [self._distributions[name] for name in names], root) if names else None

    def _mixed(self, points: Array) -> Array:
        """Turn points of independent parameters into points of these."""
        if self._covariance is None or (ball := self._ball) is None:
            return points
        return ball.placed(points, replace(ball, root=np.eye(len(ball.root))).scores(points))

    def _check_count(self, n: int, power: int = 1) -> None:
        if not isinstance(n, Integral):
            raise TypeError(f"the number of points must be an integer, not {n!r}")
        if n < 0:
            raise ValueError(f"the number of points cannot be negative, but is {n}")
        if int(n) ** power * len(self) > _MAX_ENTRIES:
            asked = f"{n}^{power}" if power > 1 else n
            raise ValueError(
                f"{asked} points are too many: the limit is {_MAX_ENTRIES // len(self):,} "
                f"for {len(self)} parameter(s)"
            )


def real_array(given: ArrayLike, name: str, kinds: str = "fiu") -> Array:
    """Return `given` as floats if it is an array of these NumPy `kinds`, or say what is wrong."""
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        raise ValueError(f"{name} must not have masked entries")
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must be real numbers, not {type(given).__name__} of {array.dtype}")
    return array.astype(np.float64, copy=False)


def _tensor(axes: Sequence[Array]) -> Array:
    """Return all combinations, the last axis varying fastest."""
    total = math.prod(map(len, axes))
    points = np.empty((total, len(axes)))
    for column, axis in enumerate(axes):
        repeats = math.prod(map(len, axes[column + 1 :]))
        points[:, column] = np.resize(np.repeat(axis, repeats), total)
    return points
