"""Levenberg–Marquardt steps with geodesic acceleration.

The velocity v solves J v ≈ −r and the acceleration a solves J a ≈ −r″(v, v), both with the same
damping; the step is v + a / 2. A rational model's good fits lie along narrow curved valleys, which
the second term lets the steps follow. Damping gives the step of least norm, so the many changes of
coordinates that leave the output alone are never taken.

The output is linear in C, so each trial ends with a linear fit of C to its new states, as in
variable projection. That takes up most of what the second-order path misses; without it the error
creeps along near 1e-9 for hundreds of steps.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fx_l2rom.l2opt.objective import Iterate, Jacobian, Terms, outer_rows
from fx_l2rom.l2opt.steps import choose_strategy
from fx_l2rom.l2opt.unknowns import Unknowns

_TRIALS = 25
_LARGEST_BEND = 1.5  # of ‖a‖ / ‖v‖, beyond which a second-order path means nothing
_RAISE, _LOWER = 4.0, 5.0


def gauss_newton(
    iterate: Iterate, unknowns: Unknowns, admissible: Callable[[Terms], bool]
) -> Iterator[Iterate]:
    """Yield admissible models of ever smaller error, until no step gives one."""
    strategy, _ = choose_strategy(iterate.objective, unknowns)
    damping = iterate.error**2
    while True:
        jacobian, unknowns = Jacobian(iterate), unknowns.at(iterate.matrices)
        solver = strategy(jacobian, unknowns)
        if not solver.scale > 0:
            return
        damping = float(np.clip(damping, solver.floor * solver.scale, solver.scale))
        for _ in range(_TRIALS):
            velocity = solver.solve(-iterate.residual, damping)
            curvature = jacobian.curvature(unknowns.expand(velocity))
            if (bend := unknowns.bend(velocity)) is not None:
                curvature += 2 * jacobian.apply(bend)
            acceleration = solver.solve(-curvature, damping)
            if np.linalg.norm(acceleration) <= _LARGEST_BEND * np.linalg.norm(velocity):
                moved = unknowns.moved(iterate.matrices, velocity + acceleration / 2)
                trial = _refit_outputs(iterate.objective.at(moved), unknowns, damping)
                if trial.error < iterate.error and admissible(trial.matrices):
                    break
            damping *= _RAISE
        else:
            return
        iterate, damping = trial, damping * min(1 / _LOWER, trial.error / iterate.error)
        yield iterate


def _refit_outputs(iterate: Iterate, unknowns: Unknowns, damping: float) -> Iterate:
    """Take a damped least-squares step in C alone."""
    if not np.isfinite(iterate.error):
        return iterate
    objective, mixing = iterate.objective, unknowns.blocks[-1].mixing
    design = objective.roots * outer_rows(objective.thetas.c @ mixing, iterate.states)
    left, values, right = np.linalg.svd(design, full_matrices=False)
    step = (iterate.residual.T @ left * (-values / (values**2 + damping))) @ right
    change = np.einsum("qj,mjn->qmn", mixing, step.reshape(len(step), mixing.shape[1], -1))
    return objective.at(iterate.matrices._replace(c=iterate.matrices.c + change), iterate.states)
