"""Solves and a saved model with 0.05 ≤ f ≤ 0.35, against active sets under LU and L-BFGS-B."""

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from cases import BUILT_IN, square
from harness import measure, table, timed
from petsc4py import PETSc
from scipy.optimize import Bounds, minimize

import fx_l2rom as fx
from fx_l2rom.models.full import SaddleSystem

LOW, HIGH, POINT = 0.05, 0.35, 1.0
EQUAL = 1e-6  # of the control, which L-BFGS-B cannot pass by much before rounding stops it


def factor(matrix: PETSc.Mat, kind: str = "lu") -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType(kind)
    solver.pc.setFactorSolverType("mumps")
    solver.setErrorIfNotConverged(True)
    return solver


def vector(values: np.ndarray) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(values)


def active_sets(system: SaddleSystem) -> np.ndarray:
    """Primal–dual active sets, with a new LU of the block system, on one analysis, at each step."""
    whole = system.matrix.convert("aij", PETSc.Mat())
    whole.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    right = np.concatenate([part.array for part in system.rhs.getNestSubVecs()])
    penalty = system.matrix.getNestSubMatrix(0, 0).getDiagonal().array
    held, solution, image = whole.copy(), whole.createVecRight(), whole.createVecLeft()
    solver, sides = factor(held), np.zeros(len(penalty))
    while True:
        rows, loads = np.flatnonzero(sides).astype(PETSc.IntType), right.copy()
        whole.copy(held, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        held.zeroRows(rows)
        loads[rows] = np.where(sides[rows] < 0, LOW, HIGH)
        solver.solve(vector(loads), solution)
        whole.mult(solution, image)
        wanted = (solution.array - (image.array - right) / penalty[0])[: len(penalty)]
        last, sides = sides, 1.0 * (wanted > HIGH) - (wanted < LOW)
        if (sides == last).all():
            return solution.array[: len(penalty)].copy()


def quasi_newton(system: SaddleSystem, exact: np.ndarray) -> np.ndarray:
    """L-BFGS-B on the reduced cost, in units of the penalty, stopped as soon as it is accurate."""
    penalty, mass, pull, stiffness = (
        system.matrix.getNestSubMatrix(*place) for place in ((0, 0), (1, 1), (2, 0), (2, 1))
    )
    solver = factor(stiffness, "cholesky" if stiffness.isSymmetric(1e-8) else "lu")
    unit, target = penalty.getDiagonal().array[0], system.rhs.getNestSubVecs()[1]
    state, adjoint, pulled = mass.createVecRight(), mass.createVecRight(), penalty.createVecRight()

    def cost(control: np.ndarray) -> tuple[float, np.ndarray]:
        solver.solve(-(pull @ vector(control)), state)
        observed = mass @ state
        solver.solveTranspose(target - observed, adjoint)
        pull.multTranspose(adjoint, pulled)
        value = state.dot(observed) / 2 - state.dot(target)
        return value / unit + control @ control / 2, control + pulled.array / unit

    def stop(control: np.ndarray) -> None:
        if np.linalg.norm(control - exact) <= EQUAL * np.linalg.norm(exact):
            raise StopIteration

    start, options = np.full(len(exact), LOW), {"ftol": 0, "gtol": 0}
    return minimize(
        cost, start, jac=True, bounds=Bounds(LOW, HIGH), callback=stop, options=options
    ).x


def times(name: str, fine: int) -> dict:
    """Nobody is charged for assembly, and everybody for analysis and factors."""
    for cells in (8, fine):
        model = fx.FullModel(replace(square(cells, name), control_bounds=(LOW, HIGH)))
        best, own = timed(lambda m=model: m.solve(POINT))
    system, exact = model.saddle_system(POINT), best.control.x.array
    runs = [timed(lambda: active_sets(system)), timed(lambda: quasi_newton(system, exact))]
    distances = [np.linalg.norm(found - exact) / np.linalg.norm(exact) for found, _ in runs]
    return {"seconds": [own, *(seconds for _, seconds in runs)], "distances": distances} | saved(
        model
    )


def saved(model: fx.FullModel) -> dict:
    """Reduce and save, and time the loaded model's queries in a batch."""
    reduced, building = timed(lambda: fx.reduce(model))
    with tempfile.TemporaryDirectory() as folder:
        reduced.save(path := Path(folder) / "model.npz")
        loaded, live = fx.load(path), fx.load(path, problem=model.problem)
    unseen, batch = np.geomspace(0.11, 9.7, 12), model.parameters.sample(500, seed=1)
    exact = np.array([model.solve(point).control.x.array for point in unseen])
    sizes = np.linalg.norm(exact, axis=1)
    errors = np.linalg.norm(live.control(unseen) - exact, axis=1) / sizes
    bounds = loaded.error_bound(unseen).control / sizes * np.sqrt(exact.shape[1])
    queries = [timed(lambda q=q: q(batch))[1] / len(batch) for q in (loaded.cost, loaded.control)]
    return {"building": building, "errors": [errors.max(), bounds.max()], "queries": queries}


def rows(fine: int) -> Iterator[list[object]]:
    for name in BUILT_IN:
        run = measure(times, name=name, fine=fine)
        own, *peers = run["seconds"]
        cells = (f"{s / own:.1f} ({d:.0e})" for s, d in zip(peers, run["distances"], strict=True))
        errors = "{:.0e} ({:.0e})".format(*run["errors"])
        queries = (f"{peers[0] / seconds:,.0f}" for seconds in run["queries"])
        yield [name, f"{own:.2f}", *cells, f"{run['building']:.0f}", errors, *queries]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine", type=int, default=256, help="cells a side (default: 256)")
    fine = parser.parse_args().fine
    header = ["problem", "ours, s", "ratio to active sets (distance)", "to L-BFGS-B (distance)"]
    header += ["reduce, s", "control's error (bound)", "a cost: ratio to active sets", "a control"]
    table(f"A bounded solve at {fine}², on one rank", header, rows(fine))
