"""Boundary control with partial observation, on an unstructured mesh of a plate with a hole.

    minimise    ½‖u − 1‖² over the plate's right quarter + β‖f‖² over the heater
    subject to  −Δu + drift ∂u/∂x = 0,  ∂u/∂n + loss u = f on the heater and 0 elsewhere.

The heater is the rim of the hole. The drift and the heat loss are random.

    mpirun -n 2 python demos/boundary_control.py
    mpirun -n 2 python demos/boundary_control.py --mesh-file plate.msh --heater 3
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import fx_l2rom as fx

RADIUS = 0.2


def plate(comm: MPI.Comm, fine: int, tag: int) -> tuple[mesh.Mesh, mesh.MeshTags]:
    """Triangulate [−½, 3⁄2] × [−½, ½] around a hole at the origin, and tag the hole's rim."""
    step = 1 / fine
    points = np.mgrid[: 2 * fine + 1, : fine + 1].reshape(2, -1).T * step - 0.5
    inner = (np.abs(points - (0.5, 0)) < (1 - step / 2, 0.5 - step / 2)).all(axis=1)
    points[inner] += np.random.default_rng(0).uniform(-step / 4, step / 4, points[inner].shape)
    angles = np.linspace(0, 2 * np.pi, 2 * fine, endpoint=False)
    rim = RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([rim, points[np.hypot(*points.T) > RADIUS + step / 2]])
    cells = Delaunay(points).simplices.astype(np.int64)
    cells = cells[(cells >= len(rim)).any(axis=1)]  # those inside the hole have only rim points
    if comm.rank > 0:
        cells, points = cells[:0], points[:0]  # DOLFINx distributes what rank 0 gives it

    triangle = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(comm, cells, triangle, points)
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.hypot(x[0], x[1]) < 0.3)
    return domain, mesh.meshtags(domain, 1, np.sort(facets), tag)


def right_quarter(domain: mesh.Mesh) -> ufl.Measure:
    """Return the measure of the cells that lie in the last quarter of the domain along x."""
    along = domain.geometry.x[:, 0]
    left = domain.comm.allreduce(along.min(initial=np.inf), MPI.MIN)
    right = domain.comm.allreduce(along.max(initial=-np.inf), MPI.MAX)
    dim = domain.topology.dim
    cells = mesh.locate_entities(domain, dim, lambda x: x[0] > right - (right - left) / 4)
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, cells, 1))(1)


def problem(
    comm: MPI.Comm, fine: int = 40, mesh_file: Path | None = None, heater: int = 1
) -> fx.ControlProblem:
    if mesh_file is None:
        domain, facet_tags = plate(comm, fine, heater)
    else:
        data = fx.read_mesh(mesh_file, comm)
        domain, facet_tags = data.mesh, data.facet_tags
    ds = ufl.Measure("ds", domain, subdomain_data=facet_tags)

    V = fem.functionspace(domain, ("Lagrange", 1))
    Q = V.clone()  # the control's values off the heater stay zero
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q)

    parameters = fx.Parameters(drift=fx.TruncatedNormal(2, 1, 0, 4), loss=fx.LogUniform(0.2, 2))
    drift, loss = parameters.constants(domain)

    return fx.ControlProblem(
        parameters,
        state=(ufl.inner(ufl.grad(u), ufl.grad(v)) + drift * u.dx(0) * v) * ufl.dx
        + loss * u * v * ds,
        control=f * v * ds(heater),
        observation=right_quarter(domain),
        target=1.0,
        beta=1e-3,
        outputs={"power": f * ds(heater)},
    )


def main(out: Path, **settings: Any) -> None:
    comm = MPI.COMM_WORLD
    fom = fx.FullModel(problem(comm, **settings))

    train = fom.parameters.grid(8)
    rom = fx.greedy(fom, train, rank=3)
    ddrom = fx.l2_optimize(rom, train, fom.output(train))

    fx.write_solution(out / "solution.xdmf", fom.solve(fom.parameters.centre))
    ddrom.save(out / "model.npz")

    unseen = fom.parameters.sobol(16)
    exact = fom.output(unseen)
    sample = fx.uq.propagate(ddrom)
    figures = {
        "mean power": sample.mean().value[0],
        "probability of a power above 5": sample.exceedance(5.0).value[0],
        "projected against fine FEM": np.abs(rom.output(unseen) / exact - 1).mean(),
        "fitted against fine FEM": np.abs(ddrom.output(unseen) / exact - 1).mean(),
    }
    if comm.rank == 0:
        for name, value in figures.items():
            print(f"{name:<36}{value:.4e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fine", type=int, default=40, help="cells across the generated plate")
    parser.add_argument("--mesh-file", type=Path, help="a Gmsh or XDMF mesh with facet tags")
    parser.add_argument("--heater", type=int, default=1, help="the tag of the heated facets")
    parser.add_argument("--out", type=Path, default="results/demos/boundary_control")
    main(**vars(parser.parse_args()))
