"""The offline half of the residuals' norms.

Each residual is a sum of θ(μ) · (one reduced unknown) · (a fixed functional). The functionals'
Riesz representers are expressed in an orthonormal basis as the reduced space grows, so that the
online half works on their coordinates alone. They are tested in the model's trial space, which
makes that model the reference of the bounds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.inverse import Invertible
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.system import CONTROL, OptimalitySystem
from fx_l2rom.projection.energy import Energy
from fx_l2rom.projection.galerkin import Image
from fx_l2rom.reduced.affine import Affine

_FLOOR = 1e-13  # of a representer's norm: what rounding leaves of one that is in the span
_COLUMNS_AT_ONCE = 16  # enough for a quick block solve; more only take memory
_DATA = 3  # the block of the right-hand side, which multiplies 1


class Residuals:
    """Follows a growing reduced space. `control_inverse` inverts the control's norm."""

    def __init__(
        self,
        system: OptimalitySystem,
        space: TrialSpace,
        energy: Energy,
        control_inverse: Invertible,
    ) -> None:
        self._space, self._energy, self._control_inverse = space, energy, control_inverse
        self._of_controls, self._of_states = Basis(control_inverse.matrix), Basis(energy.trial)
        self._coordinates: list[Image] = []
        self.add(
            [
                Image(row, _DATA, 0, theta, -1.0, term[:, None])
                for row, part in enumerate(system.right)
                for theta, term in part.items()
            ]
        )

    def add(self, images: list[Image]) -> None:
        """Represent further functionals."""
        # A symmetric K has the same images in two equations.
        distinct = {id(image.columns): image for image in images}
        found: dict[int, Array] = {}
        for is_control in (True, False):
            own = [image for image in distinct.values() if (image.row == CONTROL) == is_control]
            for group in _groups(own):
                loads = np.concatenate([image.columns.T for image in group]).T
                ends = np.cumsum([image.columns.shape[1] for image in group])
                parts = np.split(self._represented(loads, is_control=is_control), ends[:-1], axis=1)
                found |= {id(image.columns): part for image, part in zip(group, parts, strict=True)}
        self._coordinates += [replace(each, columns=found[id(each.columns)]) for each in images]

    def _represented(self, loads: Array, *, is_control: bool) -> Array:
        if is_control:
            return self._of_controls.extend(self._control_inverse(loads), _FLOOR, images=loads)
        loads = self._space.restrict(loads)
        return self._of_states.extend(self._energy.inverse(loads), _FLOOR, images=loads)

    def terms(self, sizes: tuple[int, int, int]) -> tuple[Affine, Affine, Affine]:
        """Return the maps from (x, 1) to the coordinates of the three residuals' representers."""
        starts = np.cumsum([0, *sizes])

        def residual(row: int, basis: Basis) -> Affine:
            own = [image for image in self._coordinates if image.row == row]
            places = {theta: q for q, theta in enumerate(dict.fromkeys(i.theta for i in own))}
            terms = np.zeros((len(places), len(basis), starts[-1] + 1))
            for image in own:
                (rows, count), start = image.columns.shape, starts[image.block] + image.first
                terms[places[image.theta], :rows, start : start + count] += (
                    image.sign * image.columns
                )
            return Affine(tuple(places), terms)

        return (
            residual(0, self._of_controls),
            residual(1, self._of_states),
            residual(2, self._of_states),
        )


def _groups(images: list[Image]) -> Iterator[list[Image]]:
    """Cut `images` into runs of about `_COLUMNS_AT_ONCE` columns."""
    starts = np.cumsum([0, *(image.columns.shape[1] for image in images)])
    for _, run in groupby(zip(starts, images, strict=False), lambda x: x[0] // _COLUMNS_AT_ONCE):
        yield [image for _, image in run]
