"""From a statement to the affine terms of its optimality system, assembled once.

The forms give K, B, the cost's Hessian [R Cᵀ; C M] and the vectors r, b and d on all entries. Then
the state is written as U + E F + g, where U is zero on the Dirichlet boundary, E extends a
Dirichlet control and g lifts the data. That turns

    B into B − K E,      C into C + M E,      R into R + EᵀM E + EᵀC + CᵀE,

and moves the terms in g to the right-hand side. Only unknowns keep their rows and columns.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from fx_l2rom.distributed.algebra import (
    Array,
    apply,
    from_rows,
    is_symmetric,
    sharing_pattern,
    transposed,
    weights,
)
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.distributed.subspaces import is_real, owned_size
from fx_l2rom.optimality import terms
from fx_l2rom.optimality.limits import NodalLimits
from fx_l2rom.optimality.operators import Operators, SplitForms
from fx_l2rom.optimality.reassembly import NewStiffness, Reassembly
from fx_l2rom.optimality.system import OptimalitySystem, Outputs, Structure
from fx_l2rom.optimality.terms import Forms, Matrices, Vectors
from fx_l2rom.optimality.unknowns import control_unknowns, lifted, multipliers
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.problem.boundary import boundary_values
from fx_l2rom.problem.checked import MeshSplitter
from fx_l2rom.problem.interpolation import Interpolation
from fx_l2rom.problem.limits import is_limited
from fx_l2rom.problem.measures import compiled
from fx_l2rom.problem.objective import objective
from fx_l2rom.problem.separation import Splitter
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.affine import Affine


def assemble(problem: ControlProblem, interpolation: Interpolation | None = None) -> Operators:
    """Split the forms of a `frozen` problem and assemble each term.

    Factors that do not separate go through the `interpolation`, or are assembled at each μ.
    """
    free_garbage(problem.mesh.comm)
    splitter = MeshSplitter(problem.mesh, problem.parameters, interpolation)
    operators, quick = _assembled(problem, splitter)
    if not splitter.kept:
        return operators
    again = Reassembly(operators, quick or (lambda: _assembled(problem, splitter)[0]))
    return replace(operators, reassembly=again)


def _assembled(
    problem: ControlProblem, splitter: MeshSplitter
) -> tuple[Operators, NewStiffness | None]:
    """Return the operators, and the way to those at another μ if that changes K alone."""
    comm, cost = problem.mesh.comm, objective(problem)
    split, u, f = partial(terms.split, splitter), cost.state, cost.control
    state_forms, kept_in_state = split(problem.state), splitter.kept
    forms = SplitForms(state_forms, split(cost.derivative(u, u)), split(cost.derivative(f, f)))
    stiffness = terms.matrices("state", forms.state)
    coupling = terms.matrices("control", split(problem.control))
    observation = terms.matrices("cost", forms.observation)
    cross = terms.matrices("cost", split(cost.derivative(u, f)))
    penalty = terms.matrices("cost", forms.penalty)
    name = "target" if problem.cost is None else "cost"
    target = _negated(terms.vectors(name, split(cost.derivative(u))))
    preference = _negated(terms.vectors(name, split(cost.derivative(f))))
    load = terms.vectors("source", split(problem.source))

    boundary = boundary_values(problem.state_space, problem.bcs, splitter)
    columns = owned_size(problem.control_space)
    extension = [(theta, from_rows(comm, rows, columns)) for theta, rows in boundary.extension]
    if not stiffness or not (coupling or extension):
        raise ValueError("neither the state form nor the control form may be zero")
    if problem.cost is None and not any(term.norm() for _, term in observation):
        raise ValueError("the observation measure covers nothing")
    pulled = [(theta, transposed(term)) for theta, term in extension]
    mixed = _composed(pulled, cross)
    extended = _composed(observation, extension)
    penalty += _composed(pulled, extended) + mixed + [(t, transposed(m)) for t, m in mixed]
    cross += extended
    coupling += _composed(stiffness, extension, sign=-1.0)
    preference += _applied(pulled, target)

    states = Dofs(problem.state_space, ~boundary.is_fixed)
    data = [(t, terms.finite("the Dirichlet data", g, comm)) for t, g in boundary.data.items()]
    lift, boundary_shapes = lifted(states, data, observation, target, problem.parameters.centre)
    controls, control_mass = control_unknowns(
        problem, cost, penalty, [*coupling, *cross, *extension], preference
    )
    outputs = _outputs(problem, splitter, target, lift, pulled, states, controls)
    right = (
        _on(controls, preference + _negated(_applied(cross, lift, transpose=True))),
        _on(states, target + _negated(_applied(observation, lift))),
        _on(states, load + _negated(_applied(stiffness, lift))),
    )
    others = [(theta, term) for theta, term in stiffness if theta != ONE and kept_in_state]
    fixed_load = load + _negated(_applied(others, lift))
    force = _central_force(stiffness, lift, problem.parameters.centre)

    whole_mass = observation[0][1].copy() if _observes_all(problem) else None
    everywhere = Dofs(states.space, np.ones_like(states.free))
    stiff, observed = sharing_pattern(
        *(terms.cut(m, states, states) for m in (stiffness, observation))
    )
    is_flat = problem.mesh.topology.dim < 3
    structure = Structure(
        is_symmetric=all(map(is_symmetric, stiff.terms)),
        multipliers=multipliers(states, stiff, problem.parameters.centre),
        has_derivatives=_has_derivatives(forms.observation) or _has_derivatives(forms.penalty),
        has_real_control=is_real(problem.control_space),
        # In 2D, minimum fill is as good as dissection and far quicker to find.
        ordering={"mat_mumps_icntl_7": 2} if is_flat else {},
    )
    system = OptimalitySystem(
        comm,
        penalty=terms.cut(penalty, controls, controls),
        cross=terms.cut(cross, states, controls),
        observation=observed,
        stiffness=stiff,
        coupling=terms.cut(coupling, states, controls),
        schur=terms.cut([], states, states),
        right=right,
        outputs=outputs,
        structure=structure,
    )
    operators = Operators(
        problem=problem,
        cost=cost,
        splitter=splitter,
        forms=forms,
        states=states,
        controls=controls,
        system=system,
        control_mass=control_mass,
        extension=terms.cut(extension, everywhere, controls),
        lift=_on(everywhere, lift),
        control_lift=_on(controls, []),
        boundary_shapes=boundary_shapes,
        known_mass=whole_mass,
        lift_force=_on(everywhere, force),
        limits=NodalLimits.of(problem, splitter, controls, control_mass)
        if is_limited(problem)
        else None,
    )
    if extension or not 0 < kept_in_state == splitter.kept:
        return operators, None
    return operators, NewStiffness(operators, compiled(state_forms[ONE]), lift, fixed_load)


def _observes_all(problem: ControlProblem) -> bool:
    """Tell whether M is the L² norm of the domain, which then need not be assembled again."""
    measure = problem.observation
    is_whole = (measure.integral_type(), measure.subdomain_id()) == ("cell", "everywhere")
    return problem.cost is None and is_whole and not measure.metadata()


def _outputs(
    problem: ControlProblem,
    splitter: Splitter,
    target: Vectors,
    lift: Vectors,
    pulled: Matrices,
    states: Dofs,
    controls: Dofs,
) -> Outputs:
    forms = problem.outputs or {"y": None}
    on_control: Vectors = []
    on_state: Vectors = []
    offset: Vectors = []
    for unit, (name, form) in zip(np.eye(len(forms)), forms.items(), strict=True):
        own = terms.vectors(f"output {name!r}", terms.split(splitter, form))
        if form is not None and form.arguments()[0].ufl_function_space() != problem.state_space:
            of_control, of_state = own, []
        else:
            of_state = target if form is None else own
            of_control = _applied(pulled, of_state)
        on_control += [(t, np.outer(unit, term[controls.free])) for t, term in of_control]
        on_state += [(t, np.outer(unit, term[states.free])) for t, term in of_state]
        offset += [
            (s * t, unit * states.comm.allreduce(a @ g)) for s, a in of_state for t, g in lift
        ]
    count = len(forms)
    on = (
        Affine.of(on_control, (count, len(controls.indices))),
        Affine.of(on_state, (count, len(states.indices))),
        Affine.of([], (count, len(states.indices))),
    )
    return Outputs(tuple(forms), on, Affine.of(offset, (count,)))


def _composed(left: Matrices, right: Matrices, sign: float = 1.0) -> Matrices:
    products = [(s * t, a.matMult(b)) for s, a in left for t, b in right]
    for _, product in products:
        product.scale(sign)
    return products


def _applied(left: Matrices, right: Vectors, *, transpose: bool = False) -> Vectors:
    return [(s * t, apply(a, g, transpose=transpose)) for s, a in left for t, g in right]


def _negated(vectors: Vectors) -> Vectors:
    return [(theta, -term) for theta, term in vectors]


def _central_force(stiffness: Matrices, lift: Vectors, centre: Array) -> Vectors:
    thetas = weights((theta for theta, _ in stiffness), centre[None])[0]
    return [
        (t, c * (apply(k, g) + apply(k, g, transpose=True)) / 2)
        for c, (_, k) in zip(thetas, stiffness, strict=True)
        for t, g in lift
    ]


def _has_derivatives(forms: Forms) -> bool:
    return any(
        isinstance(part, ufl.classes.Grad) and ufl.algorithms.extract_arguments(part)
        for form in forms.values()
        for integral in form.integrals()
        for part in unique_pre_traversal(integral.integrand())
    )


def _on(dofs: Dofs, vectors: Vectors) -> Affine:
    return Affine.of([(theta, term[dofs.free]) for theta, term in vectors], (len(dofs.indices),))
