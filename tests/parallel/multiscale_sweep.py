"""Run by test_multiscale_sweep.py under mpirun: builds seeded multiscale models.

Usage: multiscale_sweep.py FILE FIRST LAST. Each seed's size, outputs, cost and fields go to FILE.
"""

import sys
import warnings

from mpi4py import MPI
import numpy as np

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion, diffusion
from fx_l2rom.examples.channels import channels

WORLD = MPI.COMM_WORLD
POINTS = [0.2, 7.0]


def draw(seed):
    """Return a problem and settings. The first is the main job on a mesh with few cells a box."""
    if seed == 0:
        return diffusion(WORLD, 32), {"coarse": 8, "modes": 8, "enrich": 2}
    rng = np.random.default_rng(seed)
    fine = int(rng.integers(9, 42))
    kappa = [channels(), np.ones((1, 1)), 10 ** rng.uniform(-2, 3, (9, 9))][seed % 3]
    settings = {
        "coarse": int(rng.integers(2, 8)),
        "modes": int(rng.integers(1, 11)),
        "enrich": int(rng.integers(0, 4)),
        "snapshots": str(rng.choice(["fine"] * 5 + ["harmonic", "oversampled", "force"])),
    }
    return [diffusion, advection_diffusion][seed % 2](WORLD, fine, kappa), settings


def by_position(function):
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    x = np.vstack(WORLD.allgather(space.tabulate_dof_coordinates()[:owned]))
    values = np.concatenate(WORLD.allgather(function.x.array[:owned]))
    return values[np.lexsort(x.round(9).T)]


def results(problem, settings):
    model = fx.MultiscaleModel(problem, **settings)
    solutions = [model.solve(point) for point in POINTS]
    return {
        "dofs": model.dofs,
        "output": model.output(POINTS),
        "cost": [[solution.cost] for solution in solutions],
        "state": [by_position(solution.state) for solution in solutions],
        "control": [by_position(solution.control) for solution in solutions],
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the mesh is too coarse")
    arrays = {
        f"{seed} {name}": value
        for seed in range(int(sys.argv[2]), int(sys.argv[3]))
        for name, value in results(*draw(seed)).items()
    }
    if WORLD.rank == 0:
        np.savez(sys.argv[1], **arrays)
