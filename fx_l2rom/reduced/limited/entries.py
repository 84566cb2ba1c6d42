"""What a reduced model knows of the control's entries, which it does not reduce.

Given the reduced state and adjoint y = (u, λ), the control minimises

    ½ FᵀR F − (r + P y)·F + Σ w |F|,   low ≤ F ≤ high,      P = [−CᵀW  BᵀW],

where W is the basis of state and adjoint. Without C, P has only the columns of λ. The same table
describes the mesh's entries, and the few of a quadrature rule that stand in for them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.theta import Theta
from fx_l2rom.reduced.affine import Affine, Array
from fx_l2rom.reduced.limited.box import Limits, Pattern

Numbers = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Entries:
    """Arrays have a row for each entry. Row i of R has its values at `neighbours[i]`, i first."""

    pull: Affine  # P, (entries, columns)
    preference: Affine  # r, (entries,)
    penalty: Affine  # R, (entries, width)
    neighbours: Numbers  # (entries, width)
    limits: Limits

    def __post_init__(self) -> None:
        shapes = [part.shape for part in self._parts]
        if (
            [len(shape) for shape in shapes[:3]] != [2, 1, 2]
            or len({shape[0] for shape in shapes}) > 1
            or self.neighbours.shape != self.penalty.shape
            or self.neighbours.dtype.kind != "i"
            or not self.neighbours.shape[1]
        ):
            raise ValueError(f"the shapes {shapes} of a control's entries do not agree")
        smooth = self.pull, self.preference, self.penalty, self.limits.weights
        if not all(np.isfinite(part.terms).all() for part in smooth):
            raise ValueError("the terms of a control's entries must be finite")
        if np.isnan(self.limits.low.terms).any() or np.isnan(self.limits.high.terms).any():
            raise ValueError("the bounds on a control hold NaN")

    def __len__(self) -> int:
        return len(self.neighbours)

    @property
    def is_diagonal(self) -> bool:
        """Whether R is."""
        return self.neighbours.shape[1] == 1

    @property
    def thetas(self) -> set[Theta]:
        return {theta for part in self._parts for theta in part.thetas}

    def require_whole(self) -> None:
        """Refuse neighbours that are not among these entries."""
        own, count = self.neighbours, len(self)
        if (own[:, 0] != np.arange(count)).any() or ((own < 0) | (own >= count)).any():
            raise ValueError(f"a control's {count} entries name neighbours that do not fit them")

    def pulled(self, points: Array, responses: Array) -> Array:
        """Return r + P y for the rows y of `responses`."""
        own = responses[:, responses.shape[1] - self.pull.shape[1] :]
        result = np.zeros((len(points), len(self))) + self.preference.unless_constant(points)
        for theta, term in zip(self.pull.coefficients(points).T, self.pull.terms, strict=True):
            result += (theta[:, None] * own) @ term.T
        return result

    def sums(self, points: Array, controls: Array) -> Array:
        """Return PᵀF for the rows F of `controls`."""
        return np.einsum("kq,qkj->kj", self.pull.coefficients(points), controls @ self.pull.terms)

    def table(self) -> Array:
        """Return all arrays side by side, so that their rows can be moved together."""
        return np.hstack([self.neighbours, *map(_side_by_side, self._parts)])

    def with_table(self, table: Array) -> Entries:
        """Invert `table`, for any selection of rows."""
        widths = [len(part.thetas) * math.prod(part.shape[1:]) for part in self._parts]
        numbers, *blocks = np.split(table, np.cumsum([self.neighbours.shape[1], *widths[:-1]]), 1)
        pull, preference, penalty, *limits = map(_stacked, self._parts, blocks)
        return Entries(pull, preference, penalty, numbers.astype(np.int32), Limits(*limits))

    def renumbered(self, numbers: Array) -> Entries:
        """Follow a move, after which entry k, over all ranks, is the one that was `numbers[k]`."""
        return replace(self, neighbours=positions(numbers, self.neighbours))

    def weighted(self, weights: Array) -> Entries:
        """Let each entry of a diagonal R stand for `weights` of its kind, and drop the rest."""
        own = self.with_table(self.table()[weights > 0])

        def scaled(part: Affine) -> Affine:
            return Affine(part.thetas, (part.terms.swapaxes(1, -1) * kept).swapaxes(1, -1))

        kept, numbers = weights[weights > 0], np.arange(len(own), dtype=np.int32)[:, None]
        limits = replace(own.limits, weights=scaled(own.limits.weights))
        return Entries(
            scaled(own.pull), scaled(own.preference), scaled(own.penalty), numbers, limits
        )

    @property
    def _parts(self) -> tuple[Affine, ...]:
        limits = self.limits
        return self.pull, self.preference, self.penalty, limits.low, limits.high, limits.weights


def positions(numbers: Array, wanted: NDArray[np.integer]) -> Numbers:
    """Return where in `numbers`, which holds them all, each of the `wanted` stands."""
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers[order], wanted)].astype(np.int32)


def _side_by_side(part: Affine) -> Array:
    rows = part.terms.swapaxes(0, 1)
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def _stacked(like: Affine, block: Array) -> Affine:
    rows = block.reshape(len(block), len(like.thetas), *like.shape[1:])
    return Affine(like.thetas, rows.swapaxes(0, 1))


@dataclass(frozen=True, eq=False)
class Rule:
    """The entries over which a query sums: a weighted few, or all of a small or coupled control."""

    entries: Entries
    modes: Array  # (entries, k): F @ modes are the control's coordinates in its linear basis
    anchors: Array  # (a, d): a solve starts from the pattern at the nearest of these points
    patterns: Pattern  # (a, entries)
    is_definite: bool  # R is

    def __post_init__(self) -> None:
        count = len(self.entries)
        self.entries.require_whole()
        if (
            self.modes.shape[:-1] != (count,)
            or self.anchors.ndim != 2
            or self.patterns.shape != (len(self.anchors), count)
            or self.patterns.dtype != np.int8
            or not len(self.anchors)
        ):
            raise ValueError(f"the modes, anchors or patterns of a rule do not fit {count} entries")
        if not (np.isfinite(self.modes).all() and np.isfinite(self.anchors).all()):
            raise ValueError("the modes and anchors of a rule must be finite")
