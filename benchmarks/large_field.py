"""The control to 1e-3 in a 3D field of SPE10's size, on two ranks."""

import argparse

from cases import WORLD, reservoir
from harness import measure, peak, table, timed

import fx_l2rom as fx
from fx_l2rom.models.model import discretisation
from fx_l2rom.workflow.tolerance import checked_points, relative_bounds
from fx_l2rom.workflow.validation import validate

TOLERANCE = 1e-3
UNSEEN = 3


def job(cells: list[int]) -> dict:
    fx.FullModel(reservoir((4, 4, 4)))
    model, building = timed(lambda: fx.FullModel(reservoir(cells)))
    reduced, reducing = timed(lambda: fx.reduce(model, TOLERANCE))
    memory, parameters = peak(), model.parameters
    unseen = parameters.sample(UNSEEN, seed=1)
    checked = validate(reduced, discretisation(model), unseen, TOLERANCE / 10, lambda: None)
    estimates = relative_bounds(reduced, checked_points(parameters, seed=99), WORLD)
    return {
        "sizes": [model.dofs, len(reduced.projection.points), reduced.projection.system.order],
        "seconds": [building, reducing],
        "total": WORLD.allreduce(memory),
        "errors": [*checked.errors.max(axis=1), estimates.max()],
    }


def main(cells: list[int]) -> None:
    run = measure(job, 2, cells=cells)
    header = ["unknowns", "snapshots", "order", "mesh and assembly, s", "reduce, s", "GB in all"]
    header += ["control's error", "state's", "cost's", "worst estimate"]
    row = [*run["sizes"], *(f"{s:.0f}" for s in run["seconds"]), f"{run['total'] / 1024:.1f}"]
    table(" × ".join(map(str, cells)), header, [[*row, *(f"{e:.0e}" for e in run["errors"])]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs=3, default=[60, 220, 85])
    main(parser.parse_args().cells)
