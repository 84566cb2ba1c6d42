"""The nonsmooth part of the cost: low ≤ F ≤ high entry by entry, and Σ weights |F|."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Affine, Array

Pattern = NDArray[np.int8]
"""Where each entry is held. A free one has the sign of its L¹ term's gradient, if it has one."""

_LOW, _HIGH, _ZERO = -2, 2, 3


@dataclass(frozen=True, eq=False)
class Face:
    """F equals `held` where it is not free, and there the L¹ term has the gradient `slope`."""

    is_free: NDArray[np.bool_]
    held: Array
    slope: Array

    def __getitem__(self, row: int) -> Face:
        return Face(self.is_free[row], self.held[row], self.slope[row])


@dataclass(frozen=True, eq=False)
class Box:
    """The limits at one μ, each of shape (entries,), or with a row for each of several."""

    low: Array
    high: Array
    weights: Array

    def __getitem__(self, rows: int | NDArray[np.intp] | NDArray[np.bool_] | None) -> Box:
        return Box(self.low[rows], self.high[rows], self.weights[rows])

    @property
    def is_empty(self) -> NDArray[np.bool_]:
        """Where no value meets the bounds."""
        return ~(self.low <= self.high) | (self.low == np.inf) | (self.high == -np.inf)

    def nearest(self, wanted: Array, metric: Array) -> Array:
        """Minimise ½ metric (F − wanted)² + weights |F| within the bounds."""
        if self.weights.any():
            reach = self.weights / metric
            wanted = wanted - np.clip(wanted, -reach, reach)
        return np.clip(wanted, self.low, self.high)

    def active(self, control: Array) -> Array:
        """Return −1 at the lower bound, else 1 at the upper one, and 0 between them."""
        return np.select([control <= self.low, control >= self.high], [-1.0, 1.0])

    def pattern(self, control: Array) -> Pattern:
        """Name the face that `control` lies on."""
        is_weighted = self.weights > 0
        cases = [control == self.low, control == self.high, is_weighted & (control == 0)]
        signs = np.sign(control) * is_weighted
        return np.select(cases, [_LOW, _HIGH, _ZERO], signs).astype(np.int8)

    def face(self, pattern: Pattern) -> Face:
        """Return the face of that name."""
        held = np.select([pattern == _LOW, pattern == _HIGH], [self.low, self.high])
        is_free = np.abs(pattern) <= 1
        return Face(is_free, held, is_free * pattern * self.weights)


@dataclass(frozen=True, eq=False)
class Limits:
    """The box for any μ.

    A bound has terms (Q, entries, pieces), and is the tightest of its pieces. It has several only
    where it jumps between cells that share a node.
    """

    low: Affine
    high: Affine
    weights: Affine

    def __post_init__(self) -> None:
        shapes = self.low.shape, self.high.shape
        if any(len(s) != 2 or s[:1] != self.weights.shape or not s[1] for s in shapes):
            raise ValueError(f"bounds of shapes {shapes} do not fit weights {self.weights.shape}")

    def at(self, points: Array) -> Box:
        """Return the boxes at `points` (k, d)."""
        low, high, weights = (part.unless_constant(points) for part in self._parts)
        return _box(len(points), low.max(axis=2), high.min(axis=2), weights)

    def derivative(self, points: Array, index: int) -> Box:
        """Return how the boxes move with parameter `index`."""
        low, high, weights = (part.derivative(index)(points) for part in self._parts)
        pieces = self.low(points).argmax(axis=2), self.high(points).argmin(axis=2)
        ends = (
            np.take_along_axis(rates, piece[..., None], axis=2)[..., 0]
            for rates, piece in zip((low, high), pieces, strict=True)
        )
        return Box(next(ends), next(ends), weights)

    @property
    def _parts(self) -> tuple[Affine, Affine, Affine]:
        return self.low, self.high, self.weights


def _box(count: int, *parts: Array) -> Box:
    return Box(*(np.broadcast_to(part, (count, part.shape[1])) for part in parts))


def require_feasible(points: Array, faults: Array) -> None:
    """Name a point that has `faults`: entries with an empty box or a negative weight."""
    if faults.any():
        raise ValueError(
            f"at μ = {points[faults.argmax()].tolist()} no control meets the bounds, or the "
            "sparsity weight is negative"
        )


def faults(box: Box) -> Array:
    """Count those entries for each point."""
    return (box.is_empty | (box.weights < 0)).sum(axis=1, dtype=float)
