"""A query of a model with bounds or sparsity: a small problem over a rule's entries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fx_l2rom.reduced.affine import Affine, Array
from fx_l2rom.reduced.limited.active_sets import (
    MOST_STEPS,
    Iterate,
    Marks,
    Rows,
    metric_of,
    minimise,
)
from fx_l2rom.reduced.limited.box import Face, Pattern, faults, require_feasible
from fx_l2rom.reduced.limited.entries import Rule
from fx_l2rom.reduced.limited.faces import Faces
from fx_l2rom.reduced.solver import equilibrate

_FEW = 64  # entries, which add little to the cost of a dense solve
_CHUNK_ENTRIES = 2**19  # with fewer, Python's share of a step is felt


@dataclass(frozen=True, eq=False)
class Optimum:
    """A row for each point. The cost, less its offset, is the Lagrangian `smooth` + `rough`."""

    control: Array  # F, on the rule's entries
    response: Array  # y = (u, λ)
    pattern: Pattern
    smooth: Array  # ½ yᵀS y − (b, d)·y
    rough: Array  # ½ FᵀR F − (r + P y)·F + Σ w |F|

    def __getitem__(self, rows: slice) -> Optimum:
        return Optimum(*(part[rows] for part in vars(self).values()))


class LimitedSolver:
    """Takes S and (b, d) from the projected A and B, and puts the rule in place of the rest."""

    def __init__(self, a: Affine, b: Affine, rule: Rule) -> None:
        own = slice(rule.modes.shape[1], None)
        self._saddle = Affine(a.thetas, a.terms[:, own, own])
        self._right = Affine(b.thetas, b.terms[:, own])
        self._rule, self._entries = rule, rule.entries
        is_few = len(rule.entries) <= min(self._right.shape[0], _FEW)
        self._keeps_entries = is_few or not rule.is_definite

    def __call__(self, points: Array) -> Optimum:
        """Solve at `points` (k, d)."""
        parts = [self._solve(points[chunk]) for chunk in self._chunks(len(points))]
        return Optimum(*map(np.concatenate, zip(*parts, strict=True)))

    def states(self, optimum: Optimum) -> Array:
        """Return x = (the control's coordinates, u, λ)."""
        return np.hstack([optimum.control @ self._rule.modes, optimum.response])

    def derivatives(self, points: Array, optimum: Optimum, index: int) -> Array:
        """Return ∂x/∂μ for parameter `index`, on the face that each optimum lies on."""
        entries, pattern = self._entries, optimum.pattern
        moving = entries.limits.derivative(points, index).face(pattern)
        rates = (part.derivative(index) for part in (self._saddle, entries.pull, entries.penalty))
        load, right = self._faces(points, *rates).product(optimum.control, optimum.response)
        load = entries.preference.derivative(index)(points) - moving.slope - load
        right = self._right.derivative(index)(points) - right
        control, response = self._change(points, pattern, moving.held, load, right)
        return np.hstack([control @ self._rule.modes, response])

    def correction(self, points: Array, optimum: Optimum, sums: Array) -> tuple[Array, Array]:
        """Return Newton's step in F and y, if the mesh gives `sums` for the rule's PᵀF."""
        none, right = 0 * optimum.control, 0 * optimum.response
        own = self._entries.sums(points, optimum.control)
        right[:, right.shape[1] - sums.shape[1] :] = sums - own
        return self._change(points, optimum.pattern, none, none, right)

    def _change(
        self, points: Array, pattern: Pattern, held: Array, load: Array, right: Array
    ) -> tuple[Array, Array]:
        """Return how F and y answer changes of the data that leave the face as it is."""
        is_free = self._entries.limits.at(points).face(pattern).is_free
        parts = [
            self._at(points[c]).solve(is_free[c], held[c], load[c], right[c], self._scales)
            for c in self._chunks(len(points))
        ]
        control, response = map(np.concatenate, zip(*parts, strict=True))
        return control, response

    def _solve(self, points: Array) -> tuple[Array, Array, Pattern, Array, Array]:
        box, faces = self._entries.limits.at(points), self._at(points)
        require_feasible(points, faults(box))
        preference, right = self._entries.preference(points), self._right(points)

        def solve(rows: Rows, face: Face, _: Array, __: Marks) -> Iterate:
            own, load = faces[rows], preference[rows] - face.slope
            control, response = own.solve(face.is_free, face.held, load, right[rows], self._scales)
            if not (is_sound := np.isfinite(response).all(axis=1)).all():
                point = points[rows[is_sound.argmin()]].tolist()
                raise RuntimeError(f"the reduced problem is singular or overflows at μ = {point}")
            return Iterate(control, own.product(control, response)[0] - preference[rows], response)

        diagonal = faces.penalty[..., 0]
        metric = metric_of(faces.penalty.sum(axis=2), diagonal, np.where(diagonal > 0, diagonal, 1))
        first = self._rule.patterns[self._nearest_anchors(points)], np.zeros(box.low.shape)
        found = minimise(box, np.broadcast_to(metric, box.low.shape), first, solve)
        if len(found.unsettled):
            raise RuntimeError(
                f"the active set did not settle in {MOST_STEPS} Newton steps at "
                f"μ = {points[found.unsettled[0]].tolist()}"
            )
        control, response = found.control, found.response
        smooth = np.vecdot(response, faces.product(0 * control, response)[1] / 2 - right)
        slope = faces.penalised(control) / 2 - self._entries.pulled(points, response)
        rough = np.vecdot(control, slope) + np.vecdot(box.weights, np.abs(control))
        return control, response, found.pattern, smooth, rough

    def _at(self, points: Array) -> Faces:
        return self._faces(points, self._saddle, self._entries.pull, self._entries.penalty)

    def _faces(self, points: Array, *parts: Affine) -> Faces:
        saddle, pull, penalty = (part.unless_constant(points) for part in parts)
        return Faces(saddle, pull, penalty, self._entries.neighbours, self._keeps_entries)

    def _nearest_anchors(self, points: Array) -> Rows:
        anchors = self._rule.anchors
        widths = np.ptp(anchors, axis=0)
        steps = (points[:, None] - anchors) / np.where(widths > 0, widths, 1.0)
        return np.vecdot(steps, steps).argmin(axis=1)

    def _chunks(self, count: int) -> Iterator[slice]:
        entries, size = len(self._entries), self._right.shape[0]
        width = self._entries.pull.shape[1] + self._entries.neighbours.shape[1]
        each = entries * width + (size + self._keeps_entries * entries) ** 2
        step = max(1, _CHUNK_ENTRIES // max(1, each))
        return (slice(start, start + step) for start in range(0, max(count, 1), step))

    @cached_property
    def _scales(self) -> Array:
        """Row scales for all points, so that pivoting does not depend on the units."""
        is_free = np.ones((1, len(self._entries)), dtype=bool)
        return equilibrate(np.abs(self._at(self._rule.anchors[:1]).matrices(is_free)[0]))[0]
