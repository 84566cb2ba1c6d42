"""Small reduced models for tests, built with NumPy alone."""

from dataclasses import replace

import numpy as np

import fx_l2rom as fx
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.certificate import Certificate, Convexity, Stability
from fx_l2rom.reduced.enclosure import Enclosure
from fx_l2rom.reduced.field import Departure, Field, StoredSpace
from fx_l2rom.reduced.mesh import StoredMesh, StoredPart
from fx_l2rom.reduced.projection import Projection
from fx_l2rom.reduced.record import FitRecord
from fx_l2rom.reduced.system import System

LINE = fx.Parameters(mu=fx.Uniform(0.1, 10))
(MU,) = LINE.thetas


def affine(terms, shape=None):
    """Build an Affine from {θ: array}."""
    return Affine.of(terms.items(), np.shape(next(iter(terms.values()))) if terms else shape)


def system(a, b, c, d=None, blocks=None):
    """Build a System from four of {θ: array}."""
    c = affine(c)
    return System(affine(a), affine(b), c, affine(d or {}, c.shape[:1]), blocks)


def reciprocal():
    """y = 1 / (1 + μ)."""
    return fx.ReducedModel(LINE, system({ONE: [[1]], MU: [[1]]}, {ONE: [1]}, {ONE: [[1]]}), ("y",))


def definite(rng, size):
    """A random positive definite matrix."""
    root = rng.normal(size=(size, size))
    return root @ root.T / size + np.eye(size)


def saddle_blocks(penalty, coupling, mass, stiffness):
    """[[2βM₁, 0, −M₂ᵀ], [0, M₃, Kᵀ], [−M₂, K, 0]]."""
    return np.block(
        [
            [penalty, 0 * coupling.T, -coupling.T],
            [0 * coupling, mass, stiffness.T],
            [-coupling, stiffness, 0 * mass],
        ]
    )


def saddle(rank=2, seed=0, penalty=2e-3, contrast=1.0):
    """A random optimality system of order 5 rank, whose target is linear in μ."""
    rng, size = np.random.default_rng(seed), 2 * rank
    blocks = penalty * np.eye(rank), rng.normal(size=(size, rank)), definite(rng, size)
    a = {
        ONE: saddle_blocks(*blocks, contrast * definite(rng, size)),
        MU: saddle_blocks(*(0 * block for block in blocks), contrast * definite(rng, size)),
    }
    b = {theta: np.pad(rng.random(size), (rank, size)) for theta in (ONE, MU)}
    return system(a, b, {theta: term[None] for theta, term in b.items()}, blocks=(rank, size))


def exactly(value):
    return Enclosure(affine({ONE: [value, value]}), np.ones((1, 1)), np.full(1, value))


def projected_model():
    """A model with every part that format 1 knew: projection, certificate, fields, a fit record."""
    rng, projected = np.random.default_rng(1), saddle()
    residuals = [affine({t: rng.random((3, 11)) for t in (ONE, MU)}) for _ in range(3)]
    certificate = Certificate(
        "fine FEM",
        tuple(residuals),
        projected.blocks,
        Stability(
            Enclosure(affine({ONE: [0.1, 1], MU: [0, 1]}), np.ones((1, 2)), np.ones(1)),
            Convexity(exactly(1.0), exactly(1.0), 2e-3, is_joint=False),
            coupling=affine({ONE: 0.3}),
            extension=affine({}, ()),
            observed_constant=0.3,
            poincare_constant=0.3,
            control_constant=1.0,
            is_proved=True,
        ),
        None,
        cost_rounding=1e-18,
    )
    offset = affine({ONE: 1.0, MU**2: 0.5})
    points, history = np.array([[0.1], [10.0]]), np.array([1.0, 0.1])
    projection = Projection(projected, offset, certificate, points, history, "rank", "greedy")
    fields = {}
    for name, rows, block_size in (("control", (0, 2), 1), ("state", (2, 6), 2)):
        selection = np.eye(10)[slice(*rows)]
        part = System(
            projected.a, projected.b, affine({ONE: selection}), affine({}, (len(selection),))
        )
        basis = rng.normal(size=(7 * block_size, len(selection)))
        space = StoredSpace(rng.random((7, 2)), block_size)
        fields[name] = Field(part, basis, basis.T @ basis, space)
    record = FitRecord("bfgs", "free", 9, history, "converged", 0.1, np.nan, "none", "eigenvalues")
    return fx.ReducedModel(LINE, saddle(seed=2), ("y",), projection, fields, record, [[0.1, 10]])


def complete():
    """`projected_model` with every optional part, on a mesh of five triangles and seven nodes.

    Its state is a vector in P1. Its control is fitted, and lies in P1 × DG0.
    """
    model, rng = projected_model(), np.random.default_rng(2)
    control, state = model.fields["control"], model.fields["state"]
    nodes, cells = control.space.coordinates, np.int32(np.arange(5)[:, None] + np.arange(3))
    mesh, linear = (
        StoredMesh("triangle", nodes, cells),
        StoredPart("P 1", 7, 1, True, cells, np.eye(3)),
    )
    vector = replace(linear, element="P 1 of shape (2,)", size=2)
    constant = StoredPart("discontinuous P 0", 5, 1, False, cells[:, :1], np.ones((3, 1)))
    places = np.vstack([nodes, nodes[cells].mean(axis=1)])
    mixed = StoredSpace(places, 1, np.repeat([0, 1], [7, 5]), mesh, (linear, constant))
    basis, departure = rng.normal(size=(12, 4)), Departure.of(np.eye(4), np.eye(4), state.system)
    fields = {
        "control": Field(state.system, basis, basis.T @ basis, mixed, departure),
        "state": replace(state, space=StoredSpace(nodes, 2, None, mesh, (vector,))),
    }
    cost = system({ONE: [[1]], MU: [[1]]}, {ONE: [1]}, {ONE: [[3]]})
    return replace(model, fields=fields, fitted_cost=cost)
