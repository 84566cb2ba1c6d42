"""One control for 1000 samples, against conjugate gradients on the sample average."""

import argparse
from collections.abc import Iterator
from functools import partial

import numpy as np
from bounded import vector
from cases import blocks, log_normal
from harness import measure, table, timed
from petsc4py import PETSc

import fx_l2rom as fx

SAMPLES, ACCURACY, MOST_STEPS = 1000, 1e-4, 200
CASES = ("four blocks", "log-normal rock")


def sample_average(
    model: fx.FullModel, points: np.ndarray, exact: np.ndarray
) -> tuple[float, float]:
    """Return the seconds that the peer takes to come within `ACCURACY`, and its distance then.

    It keeps a Cholesky factor for every sample, is preconditioned by the penalty, and is charged
    neither for assembly nor for knowing when to stop.
    """
    seconds, samples = 0.0, []
    for point in points:
        system = model.saddle_system(point)
        stiffness = system.matrix.getNestSubMatrix(2, 1)
        # PETSc's own factor: MPI has too few communicators for a thousand of MUMPS's.
        solver = PETSc.PC().create(stiffness.comm)
        solver.setOperators(stiffness)
        solver.setType("cholesky")
        solver.setFactorOrdering("nd")
        seconds += timed(solver.setUp)[1]
        samples.append((solver, *system.rhs.getNestSubVecs()[1:]))
    penalty, mass, pull = (system.matrix.getNestSubMatrix(*at) for at in ((0, 0), (1, 1), (2, 0)))
    sizes, state, adjoint = (
        penalty.getDiagonal().array,
        mass.createVecRight(),
        mass.createVecRight(),
    )

    def gradient(control: np.ndarray, data: float) -> np.ndarray:
        total, pushed, pulled = 0 * adjoint, pull @ vector(control), penalty.createVecRight()
        for solver, target, load in samples:
            solver.apply(data * load - pushed, state)
            solver.apply(data * target - mass @ state, adjoint)
            total += adjoint
        pull.multTranspose(total, pulled)
        return sizes * control + pulled.array / len(samples)

    def descend() -> float:
        control = 0 * exact
        residual = -gradient(control, 1.0)
        direction = residual / sizes
        for _ in range(MOST_STEPS):
            if (distance := np.linalg.norm(control - exact) / np.linalg.norm(exact)) <= ACCURACY:
                break
            image, square = gradient(direction, 0.0), residual @ (residual / sizes)
            control += square / (direction @ image) * direction
            residual -= square / (direction @ image) * image
            direction = residual / sizes + residual @ (residual / sizes) / square * direction
        return distance

    distance, iterating = timed(descend)
    return seconds + iterating, distance


def times(name: str, rock: str | None) -> dict:
    fx.robust_control(fx.FullModel(blocks(8)), cvar=0.9, tolerance=0.1)
    model = fx.FullModel(blocks(128) if name == CASES[0] else log_normal(rock))
    points, result = model.parameters.sample(SAMPLES), {}
    runs = {"rough": (None, 1e-2), "cvar": (0.9, ACCURACY), "mean": (None, ACCURACY)}
    for key, options in runs.items():
        design, seconds = timed(partial(fx.robust_control, model, points, None, *options))
        result[key] = [seconds, design.solves]
    # The peer stops within the accuracy of our control, which shows that the two agree.
    result["peer"], result["distance"] = sample_average(model, points, design.control.x.array)
    return result


def rows(names: list[str], rock: str | None) -> Iterator[list[object]]:
    for name in names:
        run = measure(times, name=name, rock=rock)
        ours = (
            f"{seconds:.1f} ({solves})"
            for seconds, solves in map(run.get, ("mean", "cvar", "rough"))
        )
        ratio = run["peer"] / run["mean"][0]
        yield [name, f"{run['peer']:.0f}", *ours, f"{ratio:.1f}", f"{run['distance']:.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rock", help="a file of a 2D permeability (default: a generated layer)")
    args = parser.parse_args()
    header = [
        "problem",
        "peer, s",
        "mean, s (fine solves)",
        "90 % CVaR",
        "mean, to 1e-2",
        "ratio",
        "distance",
    ]
    table(f"One control for {SAMPLES} samples, on one rank", header, rows(args.cases, args.rock))
