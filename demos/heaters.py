"""Where to heat a steel plate, so that a ring on it is 40 K warmer than the room.

    minimise    ½‖u − 40‖² on the ring + β‖f‖² + γ ∫|f|
    subject to  −div(k t ∇u) + h(x) u = f,  0 ≤ f ≤ 4 kW/m²,  u = 0 on the clamped edge.

A heater cannot cool and has a top rate, and the price γ switches it off wherever it does little.
The conductivity k is uncertain, and so is a draught that raises the film coefficient h on one side.
All units are SI.

    mpirun -n 2 python demos/heaters.py
    mpirun -n 2 fx-l2rom run demos/heaters.py --tolerance 1e-3 --out results/heaters
"""

import argparse
from pathlib import Path

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx

SIDE, THICKNESS, WARMTH, TOP_RATE = 0.3, 2e-3, 40.0, 4e3


def problem(comm: MPI.Comm, fine: int = 64) -> fx.ControlProblem:
    plate = mesh.create_rectangle(
        comm, [(0, 0), (SIDE, SIDE)], (fine, fine), mesh.CellType.quadrilateral
    )
    V, Q = fem.functionspace(plate, ("Lagrange", 1)), fem.functionspace(plate, ("DG", 0))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q)
    x, dx = ufl.SpatialCoordinate(plate), ufl.dx

    parameters = fx.Parameters(conductivity=fx.Uniform(35, 55), draught=fx.Uniform(0, 60))
    conductivity, draught = parameters.constants(plate)
    film = 20 + draught * (x[1] / SIDE) ** 2

    ring = fem.Function(Q)
    ring.interpolate(lambda x: np.abs(np.hypot(*(x[:2] - SIDE / 2)) - 0.08) < 0.025)

    return fx.ControlProblem(
        parameters,
        state=(conductivity * THICKNESS * ufl.dot(ufl.grad(u), ufl.grad(v)) + film * u * v) * dx,
        control=f * v * dx,
        cost=(0.5 * ring * (u - WARMTH) ** 2 + 1e-6 * f**2) * dx,
        bcs=[fx.dirichlet(V, 0.0, lambda x: np.isclose(x[0], 0))],
        control_bounds=(0.0, TOP_RATE),
        sparsity=5e-3,
        outputs={"power": ufl.TestFunction(Q) * dx},
    )


def main(fine: int, out: Path) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.FullModel(problem(comm, fine))
    rom = fx.reduce(fom, tolerance=1e-3)

    # The solution's field "active" shows ParaView where the heaters are off and at their top rate.
    unseen = [41.0, 47.0]
    found, best = rom.solve(unseen), fom.solve(unseen)
    fx.write_solution(out / "solution.xdmf", found)
    rom.save(out / "model.npz")

    def integral(integrand: ufl.core.expr.Expr) -> float:
        return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx)))

    shares = fx.uq.field_statistics(rom, "control", samples=256).active
    figures = {
        "mean power, W": fx.uq.propagate(rom, samples=256).mean().value[0],
        "share of the plate that is off": integral(shares["low"]) / SIDE**2,
        "share at the top rate": integral(shares["high"]) / SIDE**2,
        "error of the control": np.sqrt(
            integral((found.control - best.control) ** 2) / integral(best.control**2)
        ),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=64, help="cells a side")
    parser.add_argument("--out", type=Path, default="results/demos/heaters")
    main(**vars(parser.parse_args()))
