"""Named, independent random parameters, and the points drawn from them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.parameters.distributions import Distribution, LogUniform, as_distribution
from fx_l2rom.parameters.gauss import gauss_rule
from fx_l2rom.parameters.theta import Theta

Array = NDArray[np.float64]

_MAX_ENTRIES = 2**28


class Parameters:
    """Independent random parameters, in the order given: ``Parameters(mu=Uniform(0.1, 10))``.

    Parameters
    ----------
    **distributions
        `Uniform`, `LogUniform`, `TruncatedNormal`, or a frozen continuous distribution of
        scipy.stats with bounded support. With none the problem is deterministic, and its one
        point is the empty one.
    """

    def __init__(self, /, **distributions: Any) -> None:
        self._distributions = {
            name: as_distribution(name, given) for name, given in distributions.items()
        }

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
        """The lowest and highest value of each parameter, shape (d, 2)."""
        return np.array([(each.low, each.high) for each in self._distributions.values()]).reshape(
            -1, 2
        )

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
        return isinstance(other, Parameters) and self._items == other._items

    def __hash__(self) -> int:
        return hash(self._items)

    def __repr__(self) -> str:
        return f"Parameters({', '.join(f'{name}={each}' for name, each in self._items)})"

    def constants(self, mesh: Any) -> tuple[Any, ...]:
        """Return one UFL constant on `mesh` for each parameter, to write forms with."""
        from fx_l2rom.problem.constants import parameter_constants

        return tuple(parameter_constants(self, mesh))

    def quantiles(self, levels: Array) -> Array:
        """Map probabilities (n, d) in [0, 1] to points (n, d)."""
        if levels.shape[1:] != (len(self),) or not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"levels must have shape (n, {len(self)}) and lie in [0, 1]")
        points = np.empty(levels.shape)
        for column, each in enumerate(self._distributions.values()):
            points[:, column] = np.clip(each.quantile(levels[:, column]), each.low, each.high)
        return points

    def grid(self, n: int) -> Array:
        """Return a grid of `n` points a side, ends included, shape (n**d, d).

        The spacing is even, or geometric for a `LogUniform` parameter. One point is the centre.
        """
        self._check_count(n, power=len(self))
        if n == 1 or not len(self):
            return self.centre[None]
        return _tensor(
            [
                (np.geomspace if isinstance(each, LogUniform) else np.linspace)(
                    each.low, each.high, n
                )
                for each in self._distributions.values()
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
        return _tensor([x for x, _ in rules]), _tensor([w for _, w in rules]).prod(axis=1)

    def batch(self, points: ArrayLike | None) -> tuple[Array, bool]:
        """Return `points` as a finite array (n, d), and whether they were a single point.

        A single point has shape (d,). With one parameter it is a number, and (n,) is n points.
        With none it may be None.
        """
        if points is None and self._distributions:
            raise TypeError(f"give a value of the parameters {', '.join(self.names)}")
        points = () if points is None else points
        array, count = real_array(points, "points"), len(self._distributions)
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
    def _items(self) -> tuple[tuple[str, Distribution], ...]:
        return tuple(self._distributions.items())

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
