"""The rates of nine wells, to be set before the rock between them is known.

    minimise    the mean, or the CVaR, of ½‖p − 1‖² in the middle of the layer + β‖q‖²
    subject to  −div(exp(Y(x, ξ)) ∇p) = Σ q_i w_i(x),  0 ≤ q_i ≤ 1,  p = 0 at both ends.

Y is a Gaussian field with σ = 1, so the permeability is log-normal, and w_i spreads well i's rate
over a small disc. Rates that suit the median rock overshoot badly where the rock turns out tight.

    mpirun -n 2 python demos/wells.py
    mpirun -n 2 fx-l2rom robust demos/wells.py --tolerance 1e-2 --out results/wells
"""

import argparse
import itertools
from pathlib import Path

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx

WELLS = list(itertools.product((0.3, 0.5, 0.7), (0.2, 0.5, 0.8)))


def problem(comm: MPI.Comm, fine: int = 48, terms: int = 10) -> fx.ControlProblem:
    layer = mesh.create_unit_square(comm, fine, fine, mesh.CellType.quadrilateral)
    V, cells = fem.functionspace(layer, ("Lagrange", 1)), fem.functionspace(layer, ("DG", 0))
    Q = fem.functionspace(layer, basix.ufl.real_element(layer.basix_cell(), (len(WELLS),)))
    p, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q)
    x, dx = ufl.SpatialCoordinate(layer), ufl.dx(degree=2)

    field = fx.karhunen_loeve(cells, terms=terms, length=0.7, std=1.0)
    parameters = fx.Parameters(**field.distributions(law="normal"))
    permeability = ufl.exp(field.fluctuation(parameters.constants(layer)))

    def spread(a: float, b: float, radius: float = 0.06) -> ufl.core.expr.Expr:
        return ufl.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / radius**2) / (np.pi * radius**2)

    middle = ufl.conditional(abs(x[0] - 0.5) < 0.25, 1.0, 0.0)
    return fx.ControlProblem(
        parameters,
        state=permeability * ufl.dot(ufl.grad(p), ufl.grad(v)) * dx,
        control=sum(q[i] * spread(*place) for i, place in enumerate(WELLS)) * v * dx,
        cost=(0.5 * middle * (p - 1) ** 2 + 1e-3 * ufl.dot(q, q)) * dx,
        bcs=[fx.dirichlet(V, 0.0, lambda x: np.isclose(x[0] * (1 - x[0]), 0))],
        control_bounds=(0.0, 1.0),
    )


def main(out: Path, samples: int, cvar: float | None, **sizes: int) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.FullModel(problem(comm, **sizes))
    parameters = fom.parameters
    design = fx.robust_control(fom, parameters.sobol(samples), cvar=cvar, tolerance=1e-2)
    fx.write_solution(out / "solution.xdmf", fom.simulate(parameters.centre, design.control))

    # Each control is judged on rocks that it has not seen.
    rocks, naive = parameters.sample(samples // 8, seed=1), fom.solve(parameters.centre).control
    costs = {
        "the median rock's rates": [fom.simulate(rock, naive).cost for rock in rocks],
        "the robust rates": design.costs(rocks),
        "each rock's own rates": [fom.solve(rock).cost for rock in rocks],
    }
    if comm.rank == 0:
        for name, values in costs.items():
            print(f"mean cost under {name:<26}{np.mean(values):.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=48, help="cells a side")
    parser.add_argument("--terms", type=int, default=10, help="parameters of the random field")
    parser.add_argument("--samples", type=int, default=1024, help="rocks that the rates are for")
    parser.add_argument("--cvar", type=float, help="a level, to minimise in place of the mean")
    parser.add_argument("--out", type=Path, default="results/demos/wells")
    main(**vars(parser.parse_args()))
