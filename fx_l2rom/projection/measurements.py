"""What the snapshots have shown of a reduced model's errors, before they were added to it."""

from __future__ import annotations

from collections import deque

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.reduced.assessment import relative
from fx_l2rom.reduced.certificate import Calibration

_SAFETY = 2.0  # an estimate is this many times the worst that a snapshot has shown
_FEW, _DOUBT = 2, 30.0  # snapshots, after which the ratios were up to 15 times too small
_REMEMBERED = 24  # snapshots; the first, which met a poor model, say little of a good one
_NOISE = 1e-8  # a relative residual below which the measured errors are the solver's own
_WITNESSES, _MOST_WITNESSES = 10, 40  # for each parameter, and in all


def witnesses(parameters: int) -> int:
    """Return how many points, spread without regard to the error bound, confirm a tolerance.

    The bound can be worst where the limits hold the whole control, which then has no error at all.
    """
    return min(_WITNESSES * parameters, _MOST_WITNESSES)


class Measurements:
    """Each array is of control, state and cost. `norms` are those of F, U and Λ."""

    def __init__(self) -> None:
        self._errors = self._sizes = np.empty((0, 3))
        self._ratios: deque[Array] = deque([np.zeros(3)], maxlen=_REMEMBERED)
        self._floors: Array | None = None

    def add(self, errors: Array, sizes: Array, norms: Array, residual: float) -> None:
        """Take in the errors at a snapshot, and the model's relative residual there."""
        self._errors = np.vstack([self._errors, np.maximum(errors, 0.0)])
        self._sizes = np.vstack([self._sizes, sizes])
        if residual > _NOISE:
            rest = errors if self._floors is None else errors - self._floors * _units(1.0, norms)
            self._ratios.append(_ratios(rest, _units(residual, norms)))

    def set_floors(self, misses: list[tuple[Array, Array]]) -> None:
        """Take the errors that an interpolation leaves, with the `norms` of each solution."""
        ratios = [_ratios(errors, _units(1.0, norms)) for errors, norms in misses]
        self._floors = np.max(ratios, axis=0) if ratios else None

    def last(self, count: int) -> Array:
        """Return the relative errors (3, count) at the last snapshots."""
        return relative(self._errors.T, *self._sizes.T)[:, -count:]

    def calibration(self) -> Calibration:
        safety = _SAFETY if len(self._ratios) > _FEW else _DOUBT
        floors = None if self._floors is None else _SAFETY * self._floors
        return Calibration(safety * np.max(self._ratios, axis=0).clip(0), floors)


def _units(residual: float, norms: Array) -> Array:
    return Calibration(np.ones(3)).errors(np.array([residual]), norms[:, None])[:, 0]


def _ratios(errors: Array, units: Array) -> Array:
    return np.divide(errors, units, out=np.zeros(3), where=units > 0)
