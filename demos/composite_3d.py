"""Heating a cube whose fibres conduct 100 to a million times better than the matrix around them.

    minimise    ½‖u − û‖² + β‖f‖²
    subject to  −div((1 + contrast · fibres(x)) ∇u) = f,  u = 0 on the boundary.

The contrast is random. The multiscale model solves in a space much smaller than the mesh's.

    mpirun -n 2 python demos/composite_3d.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh

import fx_l2rom as fx


def fibres() -> np.ndarray:
    """Return 1 in fibres along each axis and 0 around them, on 12³ voxels indexed [z, y, x]."""
    voxels = np.zeros((12, 12, 12))
    voxels[2, 2::3, 1:11] = voxels[9, 1:11, 1::3] = voxels[4:8, 1::4, 2::4] = 1
    return voxels


def problem(comm: MPI.Comm, fine: int = 24) -> fx.ControlProblem:
    cube = mesh.create_unit_cube(comm, fine, fine, fine, mesh.CellType.hexahedron)
    V, Q = fem.functionspace(cube, ("Lagrange", 1)), fem.functionspace(cube, ("DG", 0))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q)
    x = ufl.SpatialCoordinate(cube)

    parameters = fx.Parameters(contrast=fx.LogUniform(1e2, 1e6))
    (contrast,) = parameters.constants(cube)
    conductivity = 1 + contrast * fx.read_field(fibres(), Q, positive=False)

    return fx.ControlProblem(
        parameters,
        state=conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        control=f * v * ufl.dx,
        target=64 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * x[2] * (1 - x[2]),
        beta=1e-5,
        bcs=[fx.dirichlet(V, 0.0)],
        outputs={"mean temperature": v * ufl.dx, "power": ufl.TestFunction(Q) * ufl.dx},
    )


def main(fine: int, coarse: int, out: Path) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.MultiscaleModel(problem(comm, fine), coarse, modes=4, enrich=2)
    rom = fx.greedy(fom, fom.parameters.grid(50), rank=3)

    contrast = 3e4  # not among the training points
    fx.write_solution(out / "solution.xdmf", rom.solve(contrast))
    rom.save(out / "model.npz")

    outputs = rom.output(contrast)
    figures = {
        "fine unknowns": fom.fine.dofs,
        "multiscale unknowns": fom.dofs,
        **dict(zip(rom.names, outputs, strict=True)),
        "projected against multiscale": np.abs(outputs / fom.output(contrast) - 1).max(),
        "projected against fine FEM": np.abs(outputs / fom.fine.output(contrast) - 1).max(),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.5g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=24, help="cells a side; a multiple of 12")
    parser.add_argument("--coarse", type=int, default=4, help="coarse cells a side")
    parser.add_argument("--out", type=Path, default="results/demos/composite_3d")
    main(**vars(parser.parse_args()))
