"""The affine terms of the optimality system, assembled once.

    ⎡ 2βM₁   0    −Bᵀ ⎤ ⎡ F ⎤   ⎡ 0 ⎤
    ⎢  0     M     Kᵀ ⎥ ⎢ U ⎥ = ⎢ b ⎥
    ⎣ −B     K     0  ⎦ ⎣ Λ ⎦   ⎣ d ⎦

K is the state operator, B the control operator, and M₁ and M the mass matrices of the control and
of the observed region. The state is U + g, where g holds the Dirichlet values and is zero
elsewhere, so that b = (û − g, ·) and d = source − a(g, ·). Only unknowns have rows and columns.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array, aligned, apply, diagonal, weights
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.boundary import boundary_values
from fx_l2rom.problem.checked import checked_splitter
from fx_l2rom.problem.measures import compiled, union
from fx_l2rom.problem.separation import Splitter, multiply
from fx_l2rom.problem.statement import ControlProblem, regularisation
from fx_l2rom.reduced.affine import Affine

Pairs = list[tuple[Theta, Array]]


@dataclass(frozen=True)
class Outputs:
    """y = on_control F + on_state U + offset; the terms of the first two have local columns."""

    names: tuple[str, ...]
    on_control: Affine
    on_state: Affine
    offset: Affine


@dataclass(frozen=True, eq=False)
class Operators:
    """The blocks of the system. Vector terms hold this rank's entries."""

    problem: ControlProblem
    state_forms: dict[Theta, ufl.Form]
    states: Dofs
    controls: Dofs
    penalty: Theta  # 2β
    stiffness: AffineMatrix  # K
    coupling: AffineMatrix  # B
    control_mass: PETSc.Mat  # M₁
    observed_mass: PETSc.Mat  # M, aligned with K
    whole_mass: PETSc.Mat  # L² of the domain, with the Dirichlet entries
    mass: PETSc.Mat  # the same, on the unknowns
    target: Affine  # b
    load: Affine  # d
    lift: Affine  # g, on all owned entries
    lift_force: Affine  # K g at the centre, symmetrised, on all owned entries
    cost_offset: Affine  # ½‖g − û‖²
    outputs: Outputs

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.mesh.comm

    @property
    def observes_all(self) -> bool:
        """Tell whether M is the mass matrix of the whole domain."""
        return _is_whole(self.problem.observation)


def assemble(problem: ControlProblem) -> Operators:
    """Split the problem's forms and assemble each term."""
    comm, space = problem.mesh.comm, problem.state_space
    free_garbage(comm)
    splitter = checked_splitter(problem.mesh, problem.parameters, problem.interpolation_tolerance)
    (v, u), f = problem.state.arguments(), problem.control.arguments()[1]
    observe = problem.observation(domain=problem.mesh)

    fixed, values = boundary_values(space, problem.bcs, splitter)
    owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    states = Dofs(space, ~fixed[:owned])
    lift = [(theta, _finite("the Dirichlet data", g[:owned], comm)) for theta, g in values.items()]

    square = ufl.inner(f, ufl.TestFunction(problem.control_space))
    control_mass = _matrix("control", union(problem.control)(square))
    sizes = diagonal(control_mass)
    heaviest = comm.allreduce(sizes.max(initial=0.0), op=MPI.MAX)
    if heaviest == 0:
        raise ValueError("the control form's measure covers nothing")
    controls = Dofs(problem.control_space, sizes > 1e-24 * heaviest)

    state_forms = splitter.form(problem.state)
    stiffness = {theta: _matrix("state", form) for theta, form in state_forms.items()}
    coupling = {t: _matrix("control", form) for t, form in splitter.form(problem.control).items()}
    if not stiffness or not coupling:
        raise ValueError("neither the state form nor the control form may be zero")
    whole_mass = _matrix("state", ufl.inner(u, v) * ufl.dx)
    observed_mass = (
        whole_mass.copy()
        if _is_whole(observe)
        else _matrix("observation", ufl.inner(u, v) * observe)
    )
    if observed_mass.norm() == 0:
        raise ValueError("the observation measure covers nothing")

    desired = splitter.expression(problem.target)
    tracking = [(t, _vector("target", ufl.inner(d, v) * observe)) for t, d in desired.items()]
    shifted = [(theta, -apply(observed_mass, g)) for theta, g in lift]
    load = _linear("source", problem.source, splitter)
    load += [(s * t, -apply(matrix, g)) for s, matrix in stiffness.items() for t, g in lift]

    squares = multiply(desired, desired, ufl.inner).items()
    offset = [
        (t, comm.allreduce(fem.assemble_scalar(compiled(s * observe))) / 2) for t, s in squares
    ]
    offset += [(t, -value) for t, value in _products(comm, tracking, lift)]
    offset += [(t, -value / 2) for t, value in _products(comm, shifted, lift)]

    central = zip(
        weights(stiffness, problem.parameters.centre[None])[0], stiffness.values(), strict=True
    )
    force = [
        (t, c * (apply(k, g) + apply(k, g, transpose=True)) / 2)
        for c, k in central
        for t, g in lift
    ]
    couplings = aligned(*(_cut(b, states, controls) for b in coupling.values()))
    *terms, observed = aligned(
        *(_cut(k, states, states) for k in (*stiffness.values(), observed_mass))
    )
    return Operators(
        problem=problem,
        state_forms=state_forms,
        states=states,
        controls=controls,
        penalty=2 * regularisation(problem),
        stiffness=AffineMatrix(tuple(stiffness), tuple(terms)),
        coupling=AffineMatrix(tuple(coupling), couplings),
        control_mass=_cut(control_mass, controls, controls),
        observed_mass=observed,
        whole_mass=whole_mass,
        mass=whole_mass.createSubMatrix(states.index_set, states.index_set),
        target=_on_unknowns(tracking + shifted, states),
        load=_on_unknowns(load, states),
        lift=Affine.of(lift, (owned,)),
        lift_force=Affine.of(force, (owned,)),
        cost_offset=Affine.of(offset, ()),
        outputs=_outputs(problem, splitter, tracking, lift, states, controls),
    )


def _is_whole(measure: ufl.Measure) -> bool:
    region = (measure.integral_type(), measure.subdomain_id())
    return region == ("cell", "everywhere") and not measure.metadata()


def _outputs(
    problem: ControlProblem,
    splitter: Splitter,
    tracking: Pairs,
    lift: Pairs,
    states: Dofs,
    controls: Dofs,
) -> Outputs:
    forms = problem.outputs or {"y": None}
    on_control: Pairs = []
    on_state: Pairs = []
    offset: Pairs = []
    for unit, (name, form) in zip(np.eye(len(forms)), forms.items(), strict=True):
        terms = tracking if form is None else _linear(f"output {name!r}", form, splitter)
        if form is not None and form.arguments()[0].ufl_function_space() != problem.state_space:
            on_control += [(t, np.outer(unit, term[controls.free])) for t, term in terms]
        else:
            on_state += [(t, np.outer(unit, term[states.free])) for t, term in terms]
            offset += [(t, unit * value) for t, value in _products(states.comm, terms, lift)]
    return Outputs(
        tuple(forms),
        Affine.of(on_control, (len(forms), len(controls.indices))),
        Affine.of(on_state, (len(forms), len(states.indices))),
        Affine.of(offset, (len(forms),)),
    )


def _matrix(name: str, form: ufl.Form) -> PETSc.Mat:
    matrix = assemble_matrix(compiled(form))
    matrix.assemble()
    if not np.isfinite(matrix.norm()):
        raise ValueError(f"{name} assembles to NaN or infinity; check its coefficients")
    return matrix


def _vector(name: str, form: ufl.Form) -> Array:
    (argument,) = form.arguments()
    space = argument.ufl_function_space()
    vector = fem.assemble_vector(compiled(ufl.replace(form, {argument: ufl.TestFunction(space)})))
    vector.scatter_reverse(la.InsertMode.add)
    owned = vector.array[: vector.index_map.size_local * vector.block_size]
    return _finite(name, owned.copy(), space.mesh.comm)


def _finite(name: str, values: Array, comm: MPI.Comm) -> Array:
    if comm.allreduce(int(not np.isfinite(values).all())):
        raise ValueError(f"{name} evaluates to NaN or infinity; check its coefficients")
    return values


def _linear(name: str, form: ufl.Form | None, splitter: Splitter) -> Pairs:
    terms = {} if form is None else splitter.form(form)
    return [(theta, _vector(name, term)) for theta, term in terms.items()]


def _products(comm: MPI.Comm, left: Pairs, right: Pairs) -> Pairs:
    return [(s * t, comm.allreduce(a @ b)) for s, a in left for t, b in right]


def _on_unknowns(terms: Pairs, dofs: Dofs) -> Affine:
    return Affine.of([(theta, term[dofs.free]) for theta, term in terms], (len(dofs.indices),))


def _cut(matrix: PETSc.Mat, rows: Dofs, columns: Dofs) -> PETSc.Mat:
    """Keep the rows and columns of unknowns, and free the rest."""
    part = matrix.createSubMatrix(rows.index_set, columns.index_set)
    matrix.destroy()
    return part
