"""The offline half of the residuals' norms.

Each residual is a sum of θ(μ) · (one reduced unknown) · (a fixed functional). The functionals'
Riesz representers are expressed in an orthonormal basis as the reduced space grows, so that the
online half works on their coordinates alone. They are tested in the model's trial space, which
makes that model the reference of the bounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.inverse import Inverse
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.system import CONTROL, OptimalitySystem
from fx_l2rom.projection.energy import Energy
from fx_l2rom.projection.galerkin import Image
from fx_l2rom.reduced.affine import Affine

_FLOOR = 1e-13  # of a representer's norm: what rounding leaves of one that is in the span
_DATA = 3  # the block of the right-hand side, which multiplies 1


class Residuals:
    """Follows a growing reduced space. `control_inverse` inverts the control's norm."""

    def __init__(
        self, system: OptimalitySystem, space: TrialSpace, energy: Energy, control_inverse: Inverse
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
        for is_control, basis in ((True, self._of_controls), (False, self._of_states)):
            own = [image for image in images if (image.row == CONTROL) == is_control]
            # A symmetric K has the same images in two equations.
            distinct = {id(image.columns): image.columns for image in own}
            if not distinct:
                continue
            loads = np.concatenate([columns.T for columns in distinct.values()]).T
            loads = loads if is_control else self._space.restrict(loads)
            inverse = self._control_inverse if is_control else self._energy.inverse
            found = basis.extend(inverse(loads), _FLOOR, images=loads)
            ends = np.cumsum([columns.shape[1] for columns in distinct.values()])
            parts = dict(zip(distinct, np.split(found, ends[:-1], axis=1), strict=True))
            self._coordinates += [replace(each, columns=parts[id(each.columns)]) for each in own]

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
