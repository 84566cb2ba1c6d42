"""The region that a model was trained on, and the queries that stay inside it or leave it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.region import Ball
from fx_l2rom.reduced.affine import chunks

Array = NDArray[np.float64]

_NUMBERS = (float, np.float64, int)  # by exact type, which leaves out bool
_SEQUENCES = (list, tuple)


class OutsideWarning(UserWarning):
    """A query has left the region that the model was trained on."""


@dataclass(frozen=True)
class Domain:
    """Each parameter's name and its range (low, high), and the ball of the unbounded ones."""

    names: tuple[str, ...]
    ranges: list[list[float]]
    ball: Ball | None

    @staticmethod
    def around(names: tuple[str, ...], box: Array, ball: Ball | None = None) -> Domain:
        """Widen `box` (d, 2) by the rounding of points that were written as text."""
        slack = 1e-9 * np.minimum(np.abs(box), np.diff(box))
        # The ball of one parameter is its range.
        ball = ball if ball and len(ball.columns) > 1 else None
        return Domain(names, (box + slack * [-1, 1]).tolist(), ball)

    def lone_point(self, points: Any) -> tuple[list[float], bool] | None:
        """Return plain floats, and whether they came as a batch, if `points` is one point inside.

        An optimiser or a Markov chain asks for one point at a time, where NumPy's checks would
        cost more than the answer. Whatever gives None here is left to those checks.
        """
        ranges, is_batch = self.ranges, len(self.ranges) == 1
        if type(points) is np.ndarray and points.size == len(ranges):
            points = points.tolist()
        if type(points) not in _SEQUENCES:
            points, is_batch = (points,), False
        elif len(points) == 1 and type(points[0]) in _SEQUENCES:
            points, is_batch = points[0], True
        if len(points) != len(ranges) or self.ball:
            return None
        point = []
        for column, (low, high) in enumerate(ranges):
            value = points[column]
            if type(value) not in _NUMBERS or not low <= value <= high:
                return None
            point.append(float(value))
        return point, is_batch

    def complaint(self, batch: Array) -> str | None:
        """Name a value of `batch` (n, d) that lies outside, if there is one."""
        extremes = _column_ranges(batch)
        for name, (low, high), least, most in zip(self.names, self.ranges, *extremes, strict=True):
            if least < low or most > high:
                return (
                    f"{name} = {least if least < low else most:.10g} lies outside the trained "
                    f"range [{low:g}, {high:g}], where the model may be far off"
                )
        if self.ball and (distance := self.ball.distances(batch).max(initial=0.0)) > self._reach:
            return (
                f"a point lies {distance:.3g} standard deviations from the medians, outside the "
                f"trained range of {self.ball.radius:.3g}, where the model may be far off"
            )
        return None

    def share_outside(self, batch: Array) -> float:
        """Return the share of the points that `complaint` would name."""
        low, high = np.reshape(self.ranges, (-1, 2)).T
        is_outside = ((batch < low) | (batch > high)).any(axis=1)
        if self.ball:
            is_outside |= self.ball.distances(batch) > self._reach
        return float(is_outside.mean())

    @property
    def _reach(self) -> float:
        return self.ball.radius * (1 + 1e-6) if self.ball else np.inf


def _column_ranges(batch: Array) -> list[list[float]]:
    """Return each column's extremes; NumPy's reduction along short rows is several times slower."""
    if len(batch) == 1:
        return batch.tolist() * 2
    extremes = np.tile([[np.inf], [-np.inf]], batch.shape[1])
    for chunk in chunks(*batch.shape):
        columns = np.ascontiguousarray(batch[chunk].T)
        np.minimum(extremes[0], columns.min(axis=1), out=extremes[0])
        np.maximum(extremes[1], columns.max(axis=1), out=extremes[1])
    return extremes.tolist()
