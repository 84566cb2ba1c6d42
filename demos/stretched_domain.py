"""A geometry as a parameter: a strip whose right part has an uncertain length L.

    minimise    ½‖u − û‖² + β‖f‖²  on (0, 1 + L) × (0, 1),  û = 1 on the left and 0.6 on the right,
    subject to  −Δu = f,  u = 1 on the boundary.

One mesh of (0, 2) × (0, 1) serves every L. The map from it enters each integral, those of the cost
too. The problem is from tutorial 13 of RBniCS.

    mpirun -n 2 python demos/stretched_domain.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx


def problem(comm: MPI.Comm, fine: int = 64) -> fx.ControlProblem:
    strip = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * fine, fine])
    V = fem.functionspace(strip, ("Lagrange", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(V.clone())
    is_right = ufl.SpatialCoordinate(strip)[0] > 1

    parameters = fx.Parameters(length=fx.Uniform(1, 3.5))
    (length,) = parameters.constants(strip)
    stretch = ufl.conditional(is_right, length, 1.0)  # the map's Jacobian is diag(stretch, 1)
    wanted = ufl.conditional(is_right, 0.6, 1.0)

    return fx.ControlProblem(
        parameters,
        state=(u.dx(0) * v.dx(0) / stretch + stretch * u.dx(1) * v.dx(1)) * ufl.dx,
        control=stretch * f * v * ufl.dx,
        cost=stretch * (0.5 * (u - wanted) ** 2 + 0.005 * f**2) * ufl.dx,
        bcs=[fx.dirichlet(V, 1.0)],
    )


def control_error(found: fem.Function, exact: fem.Function) -> float:
    """Return the relative error in L² of the mesh."""
    squares = [fem.assemble_scalar(fem.form(g**2 * ufl.dx)) for g in (found - exact, exact)]
    error, size = exact.function_space.mesh.comm.allreduce(np.array(squares))
    return np.sqrt(error / size)


def main(fine: int, out: Path) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.FullModel(problem(comm, fine))
    rom = fx.reduce(fom, tolerance=1e-4)

    fx.write_solution(out / "solution.xdmf", rom.solve(3.0))
    rom.save(out / "model.npz", fields=True)

    unseen = fom.parameters.sobol(8)
    errors = [control_error(rom.solve(mu).control, fom.solve(mu).control) for mu in unseen]
    figures = {
        "cost at a length of 3": rom.cost(3.0),
        "fine unknowns": fom.dofs,
        "order of the reduced model": rom.order,
        "largest error of the control": max(errors),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=64, help="cells across the strip")
    parser.add_argument("--out", type=Path, default="results/demos/stretched_domain")
    main(**vars(parser.parse_args()))
