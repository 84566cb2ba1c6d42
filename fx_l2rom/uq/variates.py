"""A full model's mean from a few solves, with a reduced model as the control variate."""

from __future__ import annotations

from numbers import Integral

import numpy as np

from fx_l2rom.uq.outputs import propagate
from fx_l2rom.uq.quantities import Model, Quantities, warning_once
from fx_l2rom.uq.sampling import DEFAULT_SAMPLES, REPLICATES, Estimate, generators, standard_error


def control_variate(
    full: Model,
    reduced: Model,
    *,
    solves: int = 16,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
    cost: bool = False,
) -> Estimate:
    """Estimate the mean of the full model's outputs without bias, shape (outputs,).

    E[y] = E[ŷ] + E[y − ŷ]. The first mean takes `samples` points of the reduced model, and the
    second `solves` independent random points of both. The coefficient of ŷ is 1, since one fitted
    to the same few solves would bring a bias. With `cost`, the optimal cost follows the outputs.
    """
    if full.parameters != reduced.parameters or tuple(full.names) != tuple(reduced.names):
        raise ValueError(
            f"the models must share parameters and outputs, but one has {full.parameters} and "
            f"{full.names}, and the other {reduced.parameters} and {reduced.names}"
        )
    if not isinstance(solves, Integral) or solves < 2:
        raise ValueError(f"solves must be an integer of at least 2, not {solves!r}")
    # A stream of its own: the points must not be those of the first mean, nor training points.
    stream = generators(seed, REPLICATES + 1)[-1]
    points = full.parameters.sample(solves, seed=int(stream.integers(2**63)))
    with warning_once():
        base = propagate(reduced, samples=samples, seed=seed, cost=cost).mean()
        differences = Quantities(full, cost)(points) - Quantities(reduced, cost).drawn(points)
    return Estimate(
        base.value + differences.mean(axis=0), np.hypot(base.error, standard_error(differences))
    )
