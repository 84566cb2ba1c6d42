"""The offline half of the residuals' norms.

Each residual is a sum of θ(μ) · (one reduced unknown) · (a fixed functional). The functionals get
coordinates as the reduced space grows, so that the online half works on these alone. They are
tested in the model's trial space, which makes that model the reference of the bounds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.system import ADJOINT, CONTROL, STATE, OptimalitySystem
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.projection.duals import Riesz, Sketch, padded
from fx_l2rom.projection.galerkin import Image
from fx_l2rom.reduced.affine import Affine

_DATA = 3  # the block of the right-hand side, which multiplies 1

Dual = Riesz | Sketch


@dataclass(frozen=True, eq=False)
class Known:
    """Where X = Σ weights[θ] K_θ, each of `states` is the representer of that sum of its images.

    So the images of the term whose θ is 1 need no solves.
    """

    states: Array
    weights: dict[Theta, float]


class Residuals:
    """Follows a growing reduced space, with a dual norm for controls and one for states.

    A control with bounds or sparsity meets its own optimality condition, and needs no norm.
    """

    def __init__(
        self, system: OptimalitySystem, space: TrialSpace, of_controls: Dual | None, of_states: Dual
    ) -> None:
        self._space, self._of_controls, self._of_states = space, of_controls, of_states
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
        if self._of_controls is None:
            images = [image for image in images if image.row != CONTROL]
        # A symmetric K has the same images in two equations.
        distinct = {id(image.columns): image for image in images}
        stiff = {i.theta: id(i.columns) for i in images if (i.row, i.block) == (ADJOINT, STATE)}
        if known is not None:
            assert isinstance(self._of_states, Riesz)
            whole = self._of_states.of_representers(known.states)
            del distinct[stiff[ONE]]
        of_controls = {k: i.columns for k, i in distinct.items() if i.row == CONTROL}
        of_states = {
            k: self._space.restrict(i.columns) for k, i in distinct.items() if i.row != CONTROL
        }
        found = _each(self._of_controls, of_controls) | _each(self._of_states, of_states)
        if known is not None:
            others = (known.weights[t] * found[k] for t, k in stiff.items() if t != ONE)
            found[stiff[ONE]] = padded(whole, len(self._of_states)) - sum(others)
        self._coordinates += [replace(each, columns=found[id(each.columns)]) for each in images]

    def terms(self, sizes: tuple[int, int, int]) -> tuple[Affine, Affine, Affine]:
        """Return the maps from (x, 1) to the coordinates of the three residuals."""
        starts = np.cumsum([0, *sizes])

        def residual(row: int, dual: Dual | None) -> Affine:
            own = [image for image in self._coordinates if image.row == row]
            places = {theta: q for q, theta in enumerate(dict.fromkeys(i.theta for i in own))}
            terms = np.zeros((len(places), len(dual or ()), starts[-1] + 1))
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


def _each(dual: Dual | None, functionals: dict[int, Array]) -> dict[int, Array]:
    """Return the coordinates of several sets of columns."""
    if dual is None:
        return {}
    whole = dual([column for part in functionals.values() for column in part.T])
    ends = np.cumsum([part.shape[1] for part in functionals.values()], dtype=int)
    return dict(zip(functionals, np.split(whole, ends, axis=1)[:-1], strict=True))
