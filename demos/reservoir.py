"""Pressure control in a channelised rock layer whose permeability has ten random parameters.

    minimise    ½‖p − p̂‖² + β‖f‖²
    subject to  −div(κ(x) (1 + Y(x, ξ)) ∇p) = f,  p = 1 at the inlet and 0 at the outlet.

The sides are sealed, f injects or extracts fluid, and p̂ is an even drop in pressure. Y is a
Karhunen–Loève expansion. The layer κ is generated in the style of SPE10, or read from a file.

    mpirun -n 2 python demos/reservoir.py
    mpirun -n 2 python demos/reservoir.py --kappa permx.txt --shape 85 220 60 --layer 35
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

import fx_l2rom as fx

WIDTH, LENGTH = 1.2, 2.2  # thousands of feet, as in SPE10


def channelised_layer(seed: int = 0) -> np.ndarray:
    """Return a permeability in millidarcy, shape (220, 60): winding sand channels in shale."""
    random = np.random.default_rng(seed)

    def noise(*correlation: float) -> np.ndarray:
        smooth = gaussian_filter(random.standard_normal((220, 60)), correlation)
        return smooth / smooth.std()

    sand = np.abs(noise(16, 4)) < 0.35
    return 10 ** (np.where(sand, 2.5, -0.5) + 0.4 * noise(2, 1))


def problem(comm: MPI.Comm, fine: int = 60, kappa: Any = None, **layout: Any) -> fx.ControlProblem:
    corners, cells = [(0, 0), (WIDTH, LENGTH)], (fine, fine * 220 // 60)
    layer = mesh.create_rectangle(comm, corners, cells, mesh.CellType.quadrilateral)
    V, Q = fem.functionspace(layer, ("Lagrange", 1)), fem.functionspace(layer, ("DG", 0))
    p, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q)
    x = ufl.SpatialCoordinate(layer)

    rock = fx.read_field(channelised_layer() if kappa is None else kappa, Q, **layout)
    expansion = fx.karhunen_loeve(Q, terms=10, length=(0.6, 1.0), std=0.18)
    parameters = fx.Parameters(**expansion.distributions())
    permeability = expansion.coefficient(parameters.constants(layer), mean=rock)

    return fx.ControlProblem(
        parameters,
        state=permeability * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx,
        control=f * v * ufl.dx,
        target=1 - x[1] / LENGTH,
        beta=1e-4,
        bcs=[
            fx.dirichlet(V, 1.0, lambda x: np.isclose(x[1], 0)),
            fx.dirichlet(V, 0.0, lambda x: np.isclose(x[1], LENGTH)),
        ],
        outputs={"mean pressure": v / (WIDTH * LENGTH) * ufl.dx},
    )


def main(out: Path, rank: int, **settings: Any) -> None:
    comm = MPI.COMM_WORLD
    # At this size fine solves are cheap, and greedy needs only `rank` of them.
    fom = fx.FullModel(problem(comm, **settings))
    rom = fx.greedy(fom, fom.parameters.sobol(256), rank=rank)

    fx.write_solution(out / "solution.xdmf", rom.solve(fom.parameters.centre))
    rom.save(out / "model.npz")

    # The statistics have an entry for each output, and then one for the cost.
    sample = fx.uq.propagate(rom, samples=4096)
    influence = fx.uq.sobol_indices(rom, samples=512).total.value[-1]
    strongest = fom.parameters.names[influence.argmax()]

    unseen = fom.parameters.sample(4, seed=1)
    costs = np.array([fom.solve(point).cost for point in unseen])
    figures = {
        "mean pressure": sample.mean().value[0],
        "mean cost": sample.mean().value[-1],
        "95 % quantile of the cost": sample.quantile(0.95).value[-1],
        f"largest total Sobol index ({strongest})": influence.max(),
        "cost against fine FEM": np.abs(rom.cost(unseen) / costs - 1).mean(),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=60, help="cells across the layer")
    parser.add_argument("--rank", type=int, default=20, help="snapshots in the reduced model")
    parser.add_argument("--kappa", type=Path, help="a file of permeabilities, in millidarcy")
    parser.add_argument("--shape", type=int, nargs="+", help="of a flat list: [NZ] NY NX")
    parser.add_argument("--key", help="the variable or keyword, if the file has several")
    parser.add_argument("--layer", type=int, help="of a 3D array, from 0")
    parser.add_argument("--out", type=Path, default="results/demos/reservoir")
    main(**vars(parser.parse_args()))
