"""Log-normal rock of 20 parameters: FEM, GMsFEM and `reduce`, and the mean of the optimal cost."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from cases import log_normal
from harness import measure, table, timed
from peer import BlockSolver, distance

import fx_l2rom as fx

UNSEEN = 32
QUERIES = 30  # for each solve of the peer, so that both are timed for about as long


def full_models(rock: str | None, refined: int) -> dict:
    problem = log_normal(rock, refined)
    points, peer = problem.parameters.sample(6, seed=1), BlockSolver(problem)
    fine = fx.FullModel(problem)
    coarse, building = timed(lambda: fx.MultiscaleModel(problem, (6, 11), 6, enrich=2))
    seconds = {}
    for name, model in (("peer", peer), ("FEM", fine), ("GMsFEM", coarse)):
        model.output(points[0])
        seconds[name] = timed(lambda m=model: [m.output(point) for point in points[1:]])[1] / 5
    errors = [distance(coarse.solve(p).control, fine.solve(p).control) for p in points[:3]]
    return seconds | {"building": building, "error": np.mean(errors)}


def reduction(rock: str | None) -> dict:
    problem = log_normal(rock)
    model, points = fx.FullModel(problem), problem.parameters.sample(UNSEEN, seed=1)
    reduced, building = timed(lambda: fx.reduce(model, 3e-2))
    solutions, solving = timed(lambda: [model.solve(point) for point in points])
    pairs = [(reduced.solve(point), best) for point, best in zip(points, solutions, strict=True)]
    errors = [[distance(a.control, b.control), abs(a.cost / b.cost - 1)] for a, b in pairs]
    with tempfile.TemporaryDirectory() as folder:
        reduced.save(path := Path(folder) / "model.npz")
        loaded, size = fx.load(path), path.stat().st_size / 1e6
    peer = BlockSolver(problem)
    for warm in (peer.solve, loaded.control):
        warm(points[0])
    each = timed(lambda: [peer.solve(point) for point in points])[1]
    many = problem.parameters.sample(QUERIES * UNSEEN, seed=2)
    ratios = [
        QUERIES * each / timed(q)[1]
        for q in (lambda: loaded.control(many), lambda: list(map(loaded.control, many)))
    ]
    mean, averaging = timed(lambda: fx.uq.control_variate(model, loaded, samples=2**14, cost=True))
    spread = fx.uq.propagate(loaded, samples=1024).std().value[-1] / mean.value[-1]
    reached = mean.error[-1] / mean.value[-1]
    return {
        "`reduce` to 3e-2, s": f"{building:.0f}",
        "mean errors of control and cost": "{:.1e}, {:.1e}".format(*np.mean(errors, axis=0)),
        "the file, MB": f"{size:.0f}",
        "a control: ratio to the block system, in a batch and alone": "{:.0f}, {:.0f}".format(
            *ratios
        ),
        "`control_variate`: error of the mean cost, and s": f"{reached:.2%}, {averaging:.0f}",
        "Monte Carlo, by its variance, s": f"{(spread / reached) ** 2 * solving / UNSEEN:.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rock", help="a file of a 2D permeability (default: a generated layer)")
    rock = parser.parse_args().rock
    runs = {k: measure(full_models, rock=rock, refined=k) for k in (1, 3)}
    table(
        "A solve at a new point, on one rank",
        [
            "cells",
            "block system, s",
            "FEM: ratio",
            "GMsFEM: ratio",
            "its basis, s",
            "its control's error",
        ],
        (
            [f"{60 * k} × {220 * k}", f"{run['peer']:.2f}"]
            + [f"{run['peer'] / run[name]:.1f}" for name in ("FEM", "GMsFEM")]
            + [f"{run['building']:.0f}", f"{run['error']:.0e}"]
            for k, run in runs.items()
        ),
    )
    found = measure(reduction, rock=rock)
    del found["peak"]
    table("Reduction at 60 × 220, on one rank", ["", ""], found.items())
