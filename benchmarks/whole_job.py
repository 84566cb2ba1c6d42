"""From the mesh to a control within 1e-4 for every μ, against five solves of the peer."""

import argparse
import os
from collections.abc import Iterator

from cases import WORLD, square
from harness import measure, peak, table, timed
from peer import BlockSolver, distance

import fx_l2rom as fx
from fx_l2rom.workflow.tolerance import checked_points, relative_bounds

SOLVES = 5
CASES = {
    "diffusion": {},
    "advection-diffusion": {"name": "advection-diffusion"},
    "β = 1e-7": {"beta": 1e-7},
    "ten parameters": {"terms": 10},
}


def peer(fine: int, case: dict) -> dict:
    def job(cells: int) -> None:
        problem = square(cells, **case)
        solver = BlockSolver(problem)
        for point in problem.parameters.sample(SOLVES):
            solver.solve(point)

    job(8)
    return {"seconds": timed(lambda: job(fine))[1]}


def ours(fine: int, case: dict) -> dict:
    def job(cells: int, tolerance: float) -> tuple[fx.FullModel, fx.ReducedModel]:
        model = fx.FullModel(square(cells, **case))
        return model, fx.reduce(model, tolerance)

    job(8, 1e-1)
    (model, reduced), seconds = timed(lambda: job(fine, 1e-4))
    memory, parameters = peak(), model.parameters
    unseen = [*parameters.sample(2, seed=1), parameters.bounds[:, 0]]
    return {
        "seconds": seconds,
        "peak": memory,
        "order": reduced.projection.system.order,
        "kind": reduced.projection.certificate.kind,
        "bound": relative_bounds(reduced, checked_points(parameters, seed=99), WORLD).max(),
        "error": max(distance(reduced.solve(p).control, model.solve(p).control) for p in unseen),
    }


def rows(fine: int, cases: dict[str, dict]) -> Iterator[list[object]]:
    for name, case in cases.items():
        for ranks in (1, 2):
            theirs, own = (measure(side, ranks, fine=fine, case=case) for side in (peer, ours))
            yield [
                name,
                ranks,
                f"{theirs['seconds']:.1f}",
                f"{own['seconds']:.1f}",
                f"{theirs['seconds'] / own['seconds']:.2g}",
                f"{theirs['peak']:.0f} / {own['peak']:.0f}",
                own["order"],
                f"{own['kind']} {own['bound']:.0e}",
                f"{own['error']:.0e}",
            ]


def main(fine: int, rock: str | None, only: list[str] | None) -> None:
    cases = CASES | ({"rock": {"rock": rock}} if rock else {})
    header = ["problem", "ranks", "peer, s", "ours, s", "ratio", "peak MB a rank, peer / ours"]
    header += ["order", "worst of control, state and cost", "control's error"]
    chosen = {name: cases[name] for name in only or cases}
    table(f"The whole job at {fine}²", header, rows(fine, chosen))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine", type=int, default=512, help="cells a side (default: 512)")
    parser.add_argument("--rock", type=os.path.abspath, help="a 2D permeability array to add")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "rock"], help="the cases to run")
    main(**vars(parser.parse_args()))
