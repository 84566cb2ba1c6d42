"""What the values of θ over the parameters' ranges say about the digits of a sum Σ θ_q e_q.

Multiplied out, (x − w)² loses twice the digits that x and w have in common. With a number c near
w it is ((x − c) − (w − c))², which loses none. Only a narrow θ is centred so: one that spans
decades would itself cancel in c + (θ − c), and would lose the sign that error bounds rely on.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.parameters.covering import rim
from fx_l2rom.parameters.space import Parameters
from fx_l2rom.parameters.theta import ONE, Theta, from_json, on_arrays, to_json

# A θ that stays within this share of its middle is narrow. A wider one costs at most one digit for
# each factor of a product.
_NARROW = 0.1
# More points than a sum has terms, even with the 100 of the longest Karhunen–Loève expansion.
_SAMPLES = 256


class Ranges:
    """Judges θ by its values at fixed points, which are the same on every rank."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters

    @cached_property
    def points(self) -> Array:
        """Random points, and two opposite corners pulled just inside, where θ may be singular."""
        corners = np.outer([1e-6, 1 - 1e-6], np.ones(len(self.parameters)))
        ends = rim(self.parameters, self.parameters.quantiles(corners), seed=0)
        return np.vstack([self.parameters.sample(_SAMPLES), ends])

    def extremes(self, theta: Theta) -> Array:
        """Return the points where θ is least and greatest."""
        values = theta(self.points)
        return self.points[[values.argmin(), values.argmax()]]

    def largest(self, theta: Theta) -> float:
        """Return the largest finite |θ|."""
        return max(map(abs, self._span(theta)))

    def middle(self, theta: Theta) -> float:
        """Return a short number near the middle of θ's range."""
        low, high = self._span(theta)
        if low == high:
            return low
        return round((low + high) / 2, -math.floor(math.log10((high - low) / 2)))

    def growth(self, thetas: Collection[Theta]) -> float:
        """Bound how far the terms of any Σ θ_q e_q exceed the sum, in the mean over the points."""
        values = on_arrays(tuple(thetas), self.points)
        if not np.isfinite(values).all() or len(values) > len(self.points):
            return math.inf
        values = values[values.any(axis=1)]
        values /= np.abs(values).max(axis=1, keepdims=True)
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        least = np.linalg.svd(values, compute_uv=False).min(initial=1.0)
        return 1 / max(float(least), float(np.finfo(float).eps))

    def centred(self, terms: Mapping[Theta, Any]) -> Iterator[tuple[Theta, Any]]:
        """Rewrite a sum so that terms which differ only by narrow factors cancel before it is used.

        So a·x − a·w becomes a·(x − c) − a·(w − c), once the terms of equal θ are merged.
        """
        groups: dict[Theta, dict[Theta, list[Theta]]] = {}
        for theta in terms:
            narrow = self.narrow_factors(theta)
            groups.setdefault(theta / math.prod(narrow, start=ONE), {})[theta] = narrow
        for group in groups.values():
            common = set.intersection(*map(set, group.values()))
            for theta, narrow in group.items():
                parts = [theta]
                for factor in (factor for factor in narrow if factor not in common):
                    middle = self.middle(factor)
                    parts = [p / factor * half for p in parts for half in (middle, factor - middle)]
                yield from ((part, terms[theta]) for part in parts)

    def narrow_factors(self, theta: Theta) -> list[Theta]:
        """Return the factors of θ that vary little against their size."""
        if theta == ONE:
            return []
        tree, factors = to_json(theta), [theta]
        if isinstance(tree, list) and tree[0] == "product":
            factors = [from_json(factor, self.parameters.names) for factor in tree[1:]]
        return [factor for factor in factors if self._is_narrow(factor)]

    def _is_narrow(self, theta: Theta) -> bool:
        low, high = self._span(theta)
        return high - low < _NARROW * abs(high + low)

    def _span(self, theta: Theta) -> tuple[float, float]:
        values = theta(self.points)
        values = values[np.isfinite(values)]
        return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
