"""Arrays that depend on the parameters as Σ θ_q(μ) terms[q]."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fx_l2rom.parameters.family import Family
from fx_l2rom.parameters.theta import ONE, ZERO, Theta, on_arrays, parameters_of

Array = NDArray[np.float64]

_CHUNK_ENTRIES = 2**17
_MANY = 16  # θ, beyond which they are worth evaluating together


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ thetas[q](μ) terms[q], with `terms` of shape (Q, *shape); Q may be 0."""

    thetas: tuple[Theta, ...]
    terms: Array

    def __post_init__(self) -> None:
        # Solvers cache what they derive from the terms, so these must not change.
        terms = np.array(self.terms, dtype=np.float64, order="C")
        terms.setflags(write=False)
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "thetas", tuple(self.thetas))
        if terms.shape[:1] != (len(self.thetas),):
            raise ValueError(f"{len(self.thetas)} θ do not match terms of shape {terms.shape}")

    @staticmethod
    def of(pairs: Iterable[tuple[Theta, ArrayLike]], shape: tuple[int, ...]) -> Affine:
        """Sum the arrays of equal θ, keeping the order of first appearance."""
        sums: dict[Theta, Array] = {}
        for theta, term in pairs:
            if np.shape(term) != tuple(shape):
                raise ValueError(f"the term of {theta} has shape {np.shape(term)}, not {shape}")
            sums[theta] = sums.get(theta, 0.0) + np.asarray(term, dtype=np.float64)
        return Affine(tuple(sums), np.array(list(sums.values())).reshape(len(sums), *shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one term."""
        return self.terms.shape[1:]

    def items(self) -> Iterator[tuple[Theta, Array]]:
        """Pair each θ with its term."""
        return zip(self.thetas, self.terms, strict=True)

    def plus(self, pairs: Iterable[tuple[Theta, ArrayLike]]) -> Affine:
        """Return the sum with further terms."""
        return Affine.of([*self.items(), *pairs], self.shape)

    def coefficients(self, points: Array) -> Array:
        """Return the θ at `points` (n, d), shape (n, Q)."""
        return coefficients(self.thetas, points, self._family)

    @cached_property
    def _family(self) -> Family | None:
        return Family(self.thetas) if len(self.thetas) > _MANY else None

    @cached_property
    def is_constant(self) -> bool:
        return not any(map(parameters_of, self.thetas))

    def combine(self, coefficients: Array) -> Array:
        """Return the sums for `coefficients` (n, Q), shape (n, *shape)."""
        flat = self.terms.reshape(len(self.thetas), math.prod(self.shape))
        return np.dot(coefficients, flat).reshape(len(coefficients), *self.shape)

    def __call__(self, points: Array) -> Array:
        """Return the sums at `points` (n, d), shape (n, *shape)."""
        return self.combine(self.coefficients(points))

    def unless_constant(self, points: Array) -> Array:
        """Do the same, but give one row for all points if no θ varies."""
        if self.thetas == (ONE,) and len(points):
            return self.terms
        return self(points[:1] if self.is_constant else points)

    def times(self, points: Array, vectors: Array) -> Array:
        """Return the matrices at `points` (k, d) times `vectors` (k, n), shape (k, m)."""
        products = np.zeros((self.shape[0], len(points)))
        with np.errstate(all="ignore"):
            for theta, term in zip(self.coefficients(points).T, self.terms, strict=True):
                products += theta * (term @ vectors.T)
        return products.T

    def derivative(self, index: int) -> Affine:
        """Return the derivative with respect to parameter `index`."""
        pairs = zip((theta.derivative(index) for theta in self.thetas), self.terms, strict=True)
        return Affine.of(((theta, term) for theta, term in pairs if theta != ZERO), self.shape)


def coefficients(thetas: tuple[Theta, ...], points: Array, family: Family | None = None) -> Array:
    """Return `thetas` at `points` (n, d), shape (n, Q), or name one that is undefined."""
    values = on_arrays(thetas, points) if family is None else family(points)
    if not np.isfinite(values).all():
        q, k = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(f"θ = {thetas[q]} is {values[q, k]} at μ = {points[k].tolist()}")
    return values.T


def chunks(count: int, entries_each: int) -> Iterator[slice]:
    """Cut `count` points into runs whose work arrays stay in the cache."""
    step = max(1, _CHUNK_ENTRIES // max(1, entries_each))
    return (slice(start, start + step) for start in range(0, count, step))
