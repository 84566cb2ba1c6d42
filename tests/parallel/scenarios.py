"""Run by test_ranks.py under mpirun: prints, as JSON, numbers that no rank count may change."""

import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI
import problems
import ufl
from dolfinx import mesh
from setups import Setup, l2, side

import fx_l2rom as fx
from fx_l2rom.examples.builtin import advection_diffusion
from fx_l2rom.problem.interpolation import Interpolation

WORLD = MPI.COMM_WORLD


def numbers(model, point, rank=2):
    best, train = model.solve(point), model.parameters.sobol(8)
    reduced = fx.greedy(model, train, rank)
    values = [
        model.dofs,
        *model.output(train[:4]).ravel(),
        best.cost,
        l2(best.state),
        l2(best.control),
    ]
    return [
        *values,
        *reduced.output([point]).ravel(),
        reduced.cost(point),
        l2(reduced.solve(point).state),
    ]


def built_in():
    model = fx.MultiscaleModel(advection_diffusion(WORLD, 32), 4, 4, enrich=1)
    reduced = fx.pod(model, model.parameters.grid(5), 2)
    reduced.save(Path(sys.argv[1]) / f"{WORLD.size}.npz", fields=True)
    return numbers(model, 0.7) + numbers(model.fine, 0.7)


def repeated_eigenvalues():
    s = Setup(16)
    return numbers(fx.MultiscaleModel(s.problem(state=s.mu * s.laplace * ufl.dx), 4, 2), 0.7)


def control_on_one_rank():
    s = Setup(12, "triangle", 2, ("Lagrange", 1))
    ds = s.tagged("ds", lambda x: side(0, 1)(x) & (x[1] < 0.1))
    outputs = {"effort": ufl.TestFunction(s.Q) * ds(1), "mean": s.v * ufl.dx}
    problem = s.problem(
        control=s.f * s.v * ds(1),
        bcs=[fx.dirichlet(s.V, s.mu * s.x[1], side(0, 0))],
        outputs=outputs,
    )
    return numbers(fx.MultiscaleModel(problem, 2, 3, enrich=1), 0.7) + numbers(
        fx.FullModel(problem, solver="direct"), 0.7
    )


def three_dimensions():
    s = Setup(6, "tetrahedron")
    problem = s.problem(target=s.mu * s.x[0])
    return numbers(fx.MultiscaleModel(problem, 2, 3), 0.7) + numbers(
        fx.FullModel(problem, solver="multigrid"), 0.7
    )


def interpolation():
    s = Setup(8)
    problem = s.problem(
        state=ufl.exp(s.mu * s.x[0]) * s.laplace * ufl.dx, interpolation_tolerance=1e-3
    )
    return numbers(fx.FullModel(problem), 0.7) + numbers(fx.MultiscaleModel(problem, 2, 2), 0.7)


def sites_of_a_random_field():
    base = Setup(9)
    field = fx.karhunen_loeve(base.Q, terms=3, length=(0.4, 0.7), std=1.0)
    s = Setup(domain=base.mesh, **field.distributions(law="normal"))
    terms = Interpolation(0.05)(
        ufl.exp(field.fluctuation(s.constants)), True, s.mesh, s.parameters, None
    )
    return [theta(s.parameters.sobol(1))[0] for theta in terms]


def one_control_for_all():
    s, values = Setup(7, "triangle", control=("Lagrange", 1)), []
    for problem in (s.problem(control_bounds=(-s.mu, 9.0), sparsity=1e-3), problems.wells(1)):
        model = fx.FullModel(problem)
        design = fx.robust_control(model, model.parameters.sobol(5), cvar=0.5, tolerance=1e-7)
        values += [design.value, l2(design.control), model.simulate(0.7, design.control).cost]
    return values


def one_cell():
    s = Setup(1)
    free = s.problem(bcs=[fx.dirichlet(s.V, 0.0, side(0, 0))])
    fixed = s.problem(bcs=[fx.dirichlet(s.V, s.mu)])
    return [
        x
        for model in (
            fx.FullModel(free),
            fx.MultiscaleModel(free, 1, 2, enrich=1),
            fx.FullModel(fixed),
        )
        for x in numbers(model, 0.7)
    ]


def sub_communicator():
    comm = WORLD.Split(WORLD.rank == 2)
    return numbers(fx.MultiscaleModel(Setup(8, comm=comm).problem(), 2, 3), 0.7)


def fewer_neighbourhoods_than_ranks():
    s = Setup(domain=mesh.create_unit_interval(WORLD, 12))
    return numbers(fx.MultiscaleModel(s.problem(), 1, 2, enrich=1), 0.7)


def chain(problem, *, coarse=None):
    """Solve, reduce, save and take statistics; the file's values come with their coordinates."""
    model, path = fx.FullModel(problem), Path(sys.argv[1]) / f"kind-{WORLD.size}.npz"
    point, train = model.parameters.sobol(1, seed=1), model.parameters.sobol(3)
    reduced = fx.greedy(model, train, 2)
    reduced.save(path, fields=True)
    loaded = fx.load(path)
    stored = [
        fx.uq.field_statistics(loaded, name, samples=16).mean for name in ("state", "control")
    ]
    # Entries that vanish are noise, so each field is measured from twice its largest.
    values = [x for field in stored for x in field.ravel() + 2 * abs(field).max()]
    values += [*loaded.fields["state"].space.coordinates.ravel(), *reduced.cost(point)]
    values += [model.solve(point).cost, *model.output(train).ravel()]
    return values + ([fx.MultiscaleModel(problem, coarse, 2).solve(point).cost] if coarse else [])


def stokes_with_dirichlet_control():
    return chain(problems.channel(3))


def raviart_thomas():
    return chain(problems.darcy(4))


def a_control_of_numbers():
    return chain(problems.wells(6), coarse=2)


def a_mixed_control():
    return chain(problems.scaled_edge(6), coarse=2)


def interior_facets():
    return chain(problems.smooth(4))


def no_parameters():
    return chain(problems.dirichlet_control(1))


def bounds_and_sparsity():
    s, values = Setup(7, "triangle", control=("Lagrange", 1)), []
    limits = {"control_bounds": (-s.mu, s.field([[2.0, 9.0]])), "sparsity": 1e-3}
    for model in (
        fx.FullModel(s.problem(beta=1e-8, **limits)),
        fx.MultiscaleModel(s.problem(**limits), 2, 3, enrich=1),
        fx.FullModel(replace(problems.wells(1), control_bounds=(None, 1.0))),
    ):
        best = model.solve(0.7)
        values += [best.cost, l2(best.state), l2(best.active), *model.output([0.6, 1.9]).ravel()]
        reduced = fx.greedy(model, [0.6, 1.0, 1.9], 2)
        values += [reduced.cost(0.7), l2(reduced.solve(0.7).control)]
    return values


def a_quadrature_rule():
    s, path = (
        Setup(24, "triangle", control=("Lagrange", 1)),
        Path(sys.argv[1]) / f"rule-{WORLD.size}",
    )
    problem = s.problem(control_bounds=(-s.mu, s.field([[2.0, 9.0]])), sparsity=1e-3)
    fx.pod(fx.FullModel(problem), [0.6, 1.0, 1.9], 2).save(path, fields=True)
    stored, live = fx.load(path), fx.load(path, problem=problem)
    best = live.solve(0.7)
    values = [best.cost, l2(best.control), l2(best.state), live.error_bound(0.7).control]
    return [*values, stored.error_bound(0.7).control, *stored.control(0.7)[::50] + 10]


def to_a_tolerance():
    problem = advection_diffusion(WORLD, 17)
    reduced = fx.reduce(fx.FullModel(problem), 1e-3)
    best, bound = reduced.solve(0.7), reduced.error_bound(0.7)
    # A bound is a small difference of large terms, so it is measured from the norm.
    return [reduced.projection.system.order, best.cost, l2(best.control) + bound.control]


warnings.filterwarnings("ignore", "greedy stopped")
results = {name: [float(x) for x in globals()[name]()] for name in sys.argv[2:]}
everyone = WORLD.gather(results)
if WORLD.rank == 0:
    print(json.dumps(everyone))
