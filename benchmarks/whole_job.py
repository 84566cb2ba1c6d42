"""From forms to a model of y within 1e-4 of fine FEM, on two ranks."""

import argparse

import numpy as np
from cases import WORLD, square, warm_up
from harness import measure, table, timed
from peer import BlockSolver

import fx_l2rom as fx
from fx_l2rom.workflow.job import correction_points

TEST = (0.17, 0.62, 2.35, 4.75, 8.85)
GOAL = 1e-4
SNAPSHOTS = 100


def reference(fine: int) -> dict:
    """Solve by the peer at the test points."""
    BlockSolver(square(8)).output(1.0)
    solver, setting_up = timed(lambda: BlockSolver(square(fine)))
    values, seconds = zip(*(timed(lambda m=mu: solver.output(m)) for mu in TEST), strict=True)
    return {"values": values, "first": setting_up + seconds[0], "next": np.median(seconds[1:])}


def decomposition(fine: int) -> dict:
    """Time pyMOR's POD on one rank's half of the rows. Under MPI, importing it would take over."""
    from pymor.algorithms.pod import pod
    from pymor.core.logger import set_log_levels
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    set_log_levels({"pymor": "ERROR"})
    rows = np.random.default_rng(0).normal(size=(3 * fine**2 // 2, SNAPSHOTS))
    return {"seconds": timed(lambda: pod(NumpyVectorSpace.from_numpy(rows), modes=4))[1]}


def by_fem(fine: int, rank: int) -> fx.ReducedModel:
    model = fx.FullModel(square(fine))
    return fx.greedy(model, model.parameters.grid(100), rank)


def by_gmsfem(fine: int, rank: int) -> fx.ReducedModel:
    model = fx.MultiscaleModel(square(fine), fine // 16, 4, enrich=1)
    return fx.greedy(model, model.parameters.grid(100), rank)


def by_correction(fine: int, solves: int) -> fx.ReducedModel:
    """Project on a mesh that just resolves the coefficient, and fit that to a few fine outputs."""
    start, model = by_fem(128, rank=5), fx.FullModel(square(fine))
    points = correction_points(model.parameters, solves)
    return fx.l2_optimize(start, points, model.output(points))


ROUTES = {
    "FEM and greedy": by_fem,
    "GMsFEM (4 modes, 1 round) and greedy": by_gmsfem,
    "greedy at 128², fitted to fine outputs": by_correction,
}


def ours(fine: int, exact: list[float], route: str) -> dict:
    """Raise the number of solves until the goal is met, and time that run alone."""
    warm_up()
    for solves in range(3, 9):
        reduced, seconds = timed(lambda n=solves: ROUTES[route](fine, n))
        if (error := np.abs(reduced.output(TEST)[:, 0] / exact - 1).max()) <= GOAL:
            break
    return {"solves": solves, "seconds": WORLD.bcast(seconds), "error": error}


def main(fine: int) -> None:
    peer = measure(reference, 2, fine=fine)
    runs = {
        route: measure(ours, 2, fine=fine, exact=peer["values"], route=route) for route in ROUTES
    }
    by_pod = (
        peer["first"]
        + (SNAPSHOTS - 1) * peer["next"]
        + measure(decomposition, fine=fine)["seconds"]
    )
    needed = runs["FEM and greedy"]["solves"]
    by_greedy = peer["first"] + (needed - 1) * peer["next"]
    rows = [
        [
            f"peer, POD of {SNAPSHOTS} snapshots (extrapolated)",
            "",
            "",
            f"{by_pod:.0f}",
            "",
            "",
            f"{peer['peak']:.0f}",
        ],
        ["peer, greedy (its solves alone)", needed, "", f"{by_greedy:.1f}", "", "", ""],
    ]
    rows += [
        [
            route,
            r["solves"],
            f"{r['error']:.0e}",
            f"{r['seconds']:.1f}",
            f"{by_pod / r['seconds']:.0f}",
            f"{by_greedy / r['seconds']:.1f}",
            f"{r['peak']:.0f}",
        ]
        for route, r in runs.items()
    ]
    header = [
        "route",
        "solves",
        "worst error",
        "seconds",
        "ratio to POD",
        "ratio to greedy",
        "peak MB a rank",
    ]
    table(f"The whole job at {fine}²", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine", type=int, default=512, help="cells a side (default: 512)")
    main(parser.parse_args().fine)
