"""Optimal control of an advection-diffusion equation, with error bounds and statistics.

    minimise    ½‖u − û(μ)‖² + β‖f‖²
    subject to  −div((κ₁ + μ(1 + x₁)) ∇u) + δ·∇u = f  in the unit square,  u = 0 on its boundary.

The operator is not symmetric. Its adjoint is derived from the form, so there is no more to write.

    mpirun -n 2 python demos/advection_diffusion.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx

CHANNELS = Path(__file__).with_name("channels.txt")


def problem(comm: MPI.Comm, fine: int = 128, kappa: Path = CHANNELS) -> fx.ControlProblem:
    square = mesh.create_unit_square(comm, fine, fine, mesh.CellType.quadrilateral)
    V, Q = fem.functionspace(square, ("Lagrange", 1)), fem.functionspace(square, ("DG", 0))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q)
    x = ufl.SpatialCoordinate(square)

    parameters = fx.Parameters(mu=fx.Uniform(0.1, 10))
    (mu,) = parameters.constants(square)
    diffusivity = fx.read_field(kappa, Q) + mu * (1 + x[0])
    wind = ufl.as_vector([1 + x[0] + x[0] ** 2, 1 + x[1] + x[1] ** 2])

    return fx.ControlProblem(
        parameters,
        state=diffusivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        + ufl.dot(wind, ufl.grad(u)) * v * ufl.dx,
        control=f * v * ufl.dx,
        target=x[0] * x[1] * (1 - x[0]) * (1 - x[1]) * (1 + mu * x[0] * x[1]),
        beta=1e-3,
        bcs=[fx.dirichlet(V, 0.0)],
    )


def main(fine: int, out: Path) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.MultiscaleModel(problem(comm, fine), coarse=8, modes=4, enrich=3)

    # The error bound chooses the rank.
    train = fom.parameters.grid(100)
    rom = fx.greedy(fom, train, tolerance=1e-3)
    ddrom = fx.l2_optimize(rom, train, fom.output(train))

    fx.write_solution(out / "solution.xdmf", ddrom.solve(1.0))
    ddrom.save(out / "model.npz")

    unseen = fom.parameters.sobol(8)
    coarse, exact = fom.output(unseen), fom.fine.output(unseen)
    sample = fx.uq.propagate(ddrom)
    figures = {
        "y at mu = 1": ddrom.output(1.0)[0],
        "mean of y": sample.mean().value[0],
        "standard deviation of y": sample.std().value[0],
        "largest bound of the cost's error": rom.error_bound(unseen).cost.max(),
        "projected against multiscale": np.abs(rom.output(unseen) / coarse - 1).mean(),
        "fitted against multiscale": np.abs(ddrom.output(unseen) / coarse - 1).mean(),
        "fitted against fine FEM": np.abs(ddrom.output(unseen) / exact - 1).mean(),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=128, help="cells a side")
    parser.add_argument("--out", type=Path, default="results/demos/advection_diffusion")
    main(**vars(parser.parse_args()))
