"""Fine solves against the block system under MUMPS LU, and the iteration counts behind them."""

import dataclasses

import numpy as np
from cases import cube, square, warm_up
from harness import measure, table, timed
from peer import BlockSolver, distance

import fx_l2rom as fx

POINTS = (0.3, 1.0, 7.0)


def peer_times(fine: int) -> dict:
    BlockSolver(square(8)).solve(1.0)
    problem = square(fine)
    solver, setting_up = timed(lambda: BlockSolver(problem))
    first = setting_up + timed(lambda: solver.solve(5.0))[1]
    return {
        "first": first,
        "next": np.median([timed(lambda m=m: solver.solve(m))[1] for m in POINTS]),
    }


def our_times(fine: int) -> dict:
    warm_up()
    problem = square(fine)
    model, setting_up = timed(lambda: fx.FullModel(problem))
    first = setting_up + timed(lambda: model.solve(5.0))[1]
    later = np.median([timed(lambda m=m: model.solve(m))[1] for m in POINTS])
    sweep = timed(lambda: model.output(problem.parameters.sample(100)))[1] / 100
    return {"first": first, "next": later, "sweep": sweep}


def agreement(fine: int) -> dict:
    problem = square(fine)
    model, solver = fx.FullModel(problem), BlockSolver(problem)
    best, (control, state, _) = model.solve(0.3), solver.solve(0.3)
    points = np.append(problem.parameters.sample(20), 0.3)
    of_output = abs(model.output(points)[-1, 0] / solver.output(0.3) - 1)
    return {"error": max(distance(best.state, state), distance(best.control, control), of_output)}


def coarse_times(enrich: int) -> dict:
    model = fx.MultiscaleModel(square(128), 8, 8, enrich=enrich)
    single = np.median([timed(lambda m=m: model.output(m))[1] for m in 3 * POINTS])
    sweep = timed(lambda: model.output(model.parameters.sample(100)))[1] / 100
    return {"dofs": model.dofs, "next": single, "sweep": sweep}


def iterations(solver: str, contrast: float, betas: list[float]) -> dict:
    problem, counts = square(128, contrast=contrast), []
    for beta in betas:
        model = fx.FullModel(dataclasses.replace(problem, beta=beta), solver=solver)
        model.solve(1.0)
        counts.append(model.iterations)
    return {"counts": counts}


def cube_times(fine: int, solver: str) -> dict:
    model = fx.FullModel(cube(fine), solver=solver)
    y, seconds = timed(lambda: model.output(1.0))
    return {"y": y[0], "seconds": seconds, "iterations": model.iterations}


def main() -> None:
    rows, peers = [], {}
    for fine in (128, 512):
        peers[fine], ours = measure(peer_times, fine=fine), measure(our_times, fine=fine)
        error = measure(agreement, fine=fine)["error"]
        for label, key in (
            ("first, with set-up", "first"),
            ("each later one", "next"),
            ("each of 100 in one call", "sweep"),
        ):
            theirs = peers[fine].get(key, peers[fine]["next"])
            memory = f"{peers[fine]['peak']:.0f} / {ours['peak']:.0f}"
            rows.append(
                [
                    f"{fine}²",
                    label,
                    f"{theirs:.3g}",
                    f"{ours[key]:.3g}",
                    f"{theirs / ours[key]:.1f}",
                    memory,
                    f"{error:.0e}",
                ]
            )
    table(
        "Fine solves",
        ["mesh", "solve", "peer, s", "ours, s", "ratio", "peak MB, peer / ours", "distance"],
        rows,
    )

    coarse = [measure(coarse_times, enrich=rounds) for rounds in (0, 2)]
    table(
        "Coarse solves at 128/8, as ratios to each later fine solve of the peer",
        ["functions", "one at a time", "each of 100 in one call"],
        (
            [c["dofs"], *(f"{peers[128]['next'] / c[key]:.0f}" for key in ("next", "sweep"))]
            for c in coarse
        ),
    )
    betas = [1e-8, 1e-6, 1e-4, 1e-2, 1.0]
    table(
        "GMRES iterations at 128², μ = 1",
        ["solver", "contrast", *(f"β = {beta:g}" for beta in betas)],
        (
            [
                solver,
                f"{contrast:g}",
                *measure(iterations, solver=solver, contrast=contrast, betas=betas)["counts"],
            ]
            for solver in ("factor", "multigrid")
            for contrast in (1.0, 1e2, 1e4, 1e6)
        ),
    )
    runs = {
        solver: measure(cube_times, fine=48, solver=solver) for solver in ("factor", "multigrid")
    }
    table(
        "One solve at 48³",
        ["solver", "seconds", "iterations", "peak MB", "distance of y"],
        (
            [
                name,
                f"{r['seconds']:.1f}",
                r["iterations"],
                f"{r['peak']:.0f}",
                f"{abs(r['y'] / runs['factor']['y'] - 1):.0e}",
            ]
            for name, r in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
