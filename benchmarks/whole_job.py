"""From forms to a model of y within 1e-4 of fine FEM, on two ranks."""

import argparse

import numpy as np
from cases import WORLD, square, warm_up
from harness import measure, table, timed
from peer import BlockSolver

import fx_l2rom as fx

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


def ours(fine: int, exact: list[float], route: str) -> dict:
    """Raise the rank until the goal is met, and time that run alone."""

    def job(rank: int) -> fx.ReducedModel:
        problem = square(fine)
        model = (
            fx.FullModel(problem)
            if route.startswith("FEM")
            else fx.MultiscaleModel(problem, fine // 16, 4, enrich=1)
        )
        train = problem.parameters.grid(100)
        reduced = fx.greedy(model, train, rank)
        return (
            fx.l2_optimize(reduced, train, model.output(train))
            if route.endswith("fit")
            else reduced
        )

    warm_up()
    for rank in range(3, 7):
        reduced, seconds = timed(lambda r=rank: job(r))
        if (error := np.abs(reduced.output(TEST)[:, 0] / exact - 1).max()) <= GOAL:
            break
    return {"rank": rank, "seconds": WORLD.bcast(seconds), "error": error}


def main(fine: int) -> None:
    peer = measure(reference, 2, fine=fine)
    routes = ("FEM, greedy", "GMsFEM, greedy", "GMsFEM, greedy, fit")
    runs = {
        route: measure(ours, 2, fine=fine, exact=peer["values"], route=route) for route in routes
    }
    by_pod = (
        peer["first"]
        + (SNAPSHOTS - 1) * peer["next"]
        + measure(decomposition, fine=fine)["seconds"]
    )
    needed = runs["FEM, greedy"]["rank"]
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
            r["rank"],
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
        "rank",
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
