"""The offline half of the residuals' norms.

Each residual is a sum of θ(μ) · (one reduced unknown) · (a fixed functional). The functionals'
Riesz representers are expressed in an orthonormal basis as the reduced space grows, so that the
online half works on their coordinates alone. They are tested in the model's trial space, which
makes that model the reference of the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.inverse import Invertible
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.system import ADJOINT, CONTROL, STATE, OptimalitySystem
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.projection.energy import Energy
from fx_l2rom.projection.galerkin import Image
from fx_l2rom.reduced.affine import Affine

_FLOOR = 1e-13  # of a representer's norm: what rounding leaves of one that is in the span
_COLUMNS_AT_ONCE = (10, 32)  # enough for a quick block solve, and for a pass over a large basis
_DATA = 3  # the block of the right-hand side, which multiplies 1


@dataclass(frozen=True, eq=False)
class Known:
    """Where X = Σ weights[θ] K_θ, each of `states` is the representer of that sum of its images.

    So the images of the term whose θ is 1 need no solves.
    """

    states: Array
    weights: dict[Theta, float]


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

    def add(self, images: list[Image], known: Known | None = None) -> None:
        """Represent further functionals."""
        # A symmetric K has the same images in two equations.
        distinct = {id(image.columns): image for image in images}
        stiff = {i.theta: id(i.columns) for i in images if (i.row, i.block) == (ADJOINT, STATE)}
        if known is not None:
            del distinct[stiff[ONE]]
            whole = self._of_states.extend(known.states, _FLOOR)
        of_controls = {k: i.columns for k, i in distinct.items() if i.row == CONTROL}
        of_states = {
            k: self._space.restrict(i.columns) for k, i in distinct.items() if i.row != CONTROL
        }
        found = _represented(self._of_controls, self._control_inverse, of_controls)
        found |= _represented(self._of_states, self._energy.inverse, of_states)
        if known is not None:
            others = (known.weights[t] * found[k] for t, k in stiff.items() if t != ONE)
            found[stiff[ONE]] = _padded(whole, len(self._of_states)) - sum(others)
        self._coordinates += [replace(each, columns=found[id(each.columns)]) for each in images]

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


def _represented(
    basis: Basis, inverse: Callable[[Array], Array], functionals: dict[int, Array]
) -> dict[int, Array]:
    """Add the representers of sets of columns to `basis`, and return their coordinates."""
    columns = [column for part in functionals.values() for column in part.T]
    width, blocks = int(np.clip(len(basis) // 16, *_COLUMNS_AT_ONCE)), []
    for start in range(0, len(columns), width):
        loads = np.array(columns[start : start + width]).T
        blocks.append(basis.extend(inverse(loads), _FLOOR, images=loads))
    whole = np.hstack([_padded(block, len(basis)) for block in [np.empty((0, 0)), *blocks]])
    ends = np.cumsum([part.shape[1] for part in functionals.values()], dtype=int)
    return dict(zip(functionals, np.split(whole, ends, axis=1)[:-1], strict=True))


def _padded(coordinates: Array, rows: int) -> Array:
    return np.pad(coordinates, ((0, rows - len(coordinates)), (0, 0)))
