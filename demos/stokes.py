"""Stokes flow in a channel, with uncertain viscosity and inflow, steered by a body force.

    minimise    ½‖u − û‖² + β‖f‖²
    subject to  −div(ν ∇u) + ∇p = f,  div u = 0  in (0, 2) × (0, 1).

The fluid enters on the left, sticks to both walls and leaves freely on the right. The floor is
cold, so ν rises towards it, by an uncertain amount. The wanted flow û is the symmetric parabola.

    mpirun -n 2 python demos/stokes.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import fx_l2rom as fx


def problem(comm: MPI.Comm, fine: int = 16) -> fx.ControlProblem:
    channel = mesh.create_rectangle(comm, [[0, 0], [2, 1]], [2 * fine, fine])
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(channel, basix.ufl.mixed_element([velocity, pressure]))
    Q = fem.functionspace(channel, ("Lagrange", 1, (2,)))
    (u, p), (v, q), f = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.TrialFunction(Q)
    y = ufl.SpatialCoordinate(channel)[1]

    parameters = fx.Parameters(viscosity=fx.LogUniform(0.1, 1), inflow=fx.Uniform(0.5, 1.5))
    viscosity, inflow = parameters.constants(channel)
    nu = 0.1 * y + viscosity * (1 - y)
    parabola = ufl.as_vector([4 * y * (1 - y), 0])

    return fx.ControlProblem(
        parameters,
        state=(nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        control=inner(f, v) * dx,
        cost=(0.5 * inner(u - parabola, u - parabola) + 1e-3 * inner(f, f)) * dx,
        bcs=[
            fx.dirichlet(W.sub(0), inflow * parabola, lambda x: np.isclose(x[0], 0)),
            fx.dirichlet(W.sub(0), 0.0, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1)),
        ],
        outputs={"mean pressure": q / 2 * dx},
    )


def control_error(found: fem.Function, exact: fem.Function) -> float:
    """Return the relative error in L²."""
    squares = [fem.assemble_scalar(fem.form(g**2 * dx)) for g in (found - exact, exact)]
    error, size = exact.function_space.mesh.comm.allreduce(np.array(squares))
    return np.sqrt(error / size)


def main(fine: int, out: Path) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.FullModel(problem(comm, fine))
    # A state with a pressure has error estimates, not bounds, so the errors are measured below.
    rom = fx.reduce(fom, tolerance=1e-4)

    fx.write_solution(out / "solution.xdmf", rom.solve(fom.parameters.centre))
    rom.save(out / "model.npz", fields=True)

    unseen = fom.parameters.sobol(8)
    errors = [control_error(rom.solve(mu).control, fom.solve(mu).control) for mu in unseen]
    figures = {
        "mean pressure of Poiseuille flow": rom.output([0.1, 1.0])[0],
        "expected cost": fx.uq.propagate(rom, samples=1024).mean().value[-1],
        "fine unknowns": fom.dofs,
        "order of the reduced model": rom.order,
        "largest error of the control": max(errors),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=16, help="cells across the channel")
    parser.add_argument("--out", type=Path, default="results/demos/stokes")
    main(**vars(parser.parse_args()))
