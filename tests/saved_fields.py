"""Models saved on some number of ranks and loaded on another: `saved_fields.py FOLDER`."""

import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI
import basix.ufl
import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from setups import Setup
from small_models import projected_model, reciprocal

import fx_l2rom as fx
from fx_l2rom.fem_io.live_space import LiveSpace, all_dofs
from fx_l2rom.reduced.field import Field

WORLD = MPI.COMM_WORLD


def shape(x):
    """A vector field in the plane that lies in none of the spaces."""
    return np.stack([np.sin(3 * x[0]) + x[1] ** 2, np.cos(2 * x[1]) * (1 + x[0])])


def functions():
    """Give a name and a function for each kind of space. No form is compiled for them."""
    square = mesh.create_unit_square(WORLD, 3, 2)
    warped = mesh.create_unit_square(WORLD, 3, 2, mesh.CellType.quadrilateral)
    warped.geometry.x[:, 0] *= 1 + warped.geometry.x[:, 1] ** 2
    curved = fem.interpolate_geometry(square, fem.coordinate_element(mesh.CellType.triangle, 2))
    curved.geometry.x[:, 1] += curved.geometry.x[:, 0] ** 2 / 3
    # All ranks but one own nothing of a single cell.
    single = mesh.create_unit_square(WORLD, 1, 1, mesh.CellType.quadrilateral)
    cube = mesh.create_unit_cube(WORLD, 1, 2, 1)
    bubble = [
        basix.ufl.element(*each) for each in (("P", "triangle", 1), ("Bubble", "triangle", 3))
    ]
    spaces = {
        "DG0": fem.functionspace(square, ("DG", 0)),
        "DG1": fem.functionspace(single, ("DG", 1)),
        "P3": fem.functionspace(cube, ("P", 3)),
        "CR": fem.functionspace(square, ("CR", 1)),
        "MINI": fem.functionspace(square, basix.ufl.enriched_element(bubble)),
        "Taylor-Hood": problems.mixed(square, ("P", 2, 2), ("P", 1)),
        "Darcy": problems.mixed(square, ("RT", 1), ("DG", 0)),
        "warped RT": fem.functionspace(warped, ("RT", 2)),
        "curved Nedelec": fem.functionspace(curved, ("N1curl", 2)),
    }
    for name, space in spaces.items():
        function = fem.Function(space)
        for part in function.split() if space.ufl_element().is_mixed else [function]:
            part.interpolate(shape if part.ufl_shape else lambda x: shape(x)[0] + x[2])
        function.x.scatter_forward()
        yield name, function
    numbers = fem.Function(problems.numbers(square, 2))
    numbers.x.array[:] = [3, -4]
    yield "numbers", numbers


def model_of(function):
    """A model whose control is function / (1 + μ)."""
    dofs, model = all_dofs(function.function_space), reciprocal()
    basis = function.x.array[: len(dofs.free), None]
    return replace(
        model, fields={"control": Field(model.system, basis, np.eye(1), LiveSpace(dofs))}
    )


def problem_for(space):
    V = fem.functionspace(space.mesh, ("P", 1))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(space)
    first = f[0] if f.ufl_shape else f
    return fx.ControlProblem(
        fx.Parameters(), state=u * v * ufl.dx, control=first * v * ufl.dx, target=1.0, beta=1.0
    )


def check_every_space(folder, ranks):
    """Save on these ranks, and load what so many `ranks` have saved in `folder`."""
    for name, function in functions():
        model_of(function).save(folder / f"{name}-{WORLD.size}.npz", fields="control")
        problem = problem_for(function.function_space)
        loaded = fx.load(folder / f"{name}-{ranks}.npz", problem=problem)
        found, own = loaded.fields["control"].at(np.ones(1)), loaded.control(1.0)
        np.testing.assert_array_equal(own, found.x.array[: len(own)])
        found.x.array[:] *= 2
        assert problems.difference(found, function) < 1e-12, name


def check_the_default(folder):
    """Rank 0 saves a model of `greedy` alone, and all ranks save one of `reduce`."""
    control, path = model_of(fem.Function(Setup(5).Q)).fields["control"], folder / "default.npz"
    rom = replace(projected_model(), fields={"control": control, "state": control})
    if WORLD.rank == 0:
        rom.save(path)
        assert list(fx.load(path).fields) == (["control"] if WORLD.size == 1 else [])
    replace(rom, projection=replace(rom.projection, method="reduce")).save(path)
    assert list(fx.load(path).fields) == ["control"]
    with pytest.raises(ValueError, match="25 quadrilateral cells"):
        fx.load(path, problem=Setup(4).problem())


if __name__ == "__main__":
    check_every_space(Path(sys.argv[1]), 1)
    check_the_default(Path(sys.argv[1]))
