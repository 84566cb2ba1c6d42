"""FEM, GMsFEM and `reduce` as routes to the optimum at many points, by the number of parameters."""

import argparse
from collections.abc import Iterator

from cases import square
from harness import measure, table, timed
from peer import distance

import fx_l2rom as fx

TIMED_POINTS = 48
POINTS = 500
ROUTES = {
    "FEM": lambda problem, _: fx.FullModel(problem),
    "GMsFEM": lambda problem, fine: fx.MultiscaleModel(problem, max(fine // 32, 2), 8, enrich=1),
    "reduce": lambda problem, _: fx.reduce(fx.FullModel(problem), 1e-2),
}


def route(name: str, fine: int, terms: int) -> dict:
    ROUTES[name](square(8, contrast=1.0, terms=terms), 8)
    problem = square(fine, terms=terms)
    model, building = timed(lambda: ROUTES[name](problem, fine))
    each = timed(lambda: model.output(problem.parameters.sample(TIMED_POINTS)))[1] / TIMED_POINTS
    exact, unseen = fx.FullModel(problem), problem.parameters.sample(2, seed=1)
    error = max(distance(model.solve(p).control, exact.solve(p).control) for p in unseen)
    return {"building": building, "each": each, "error": error}


def rows(fine: int, counts: list[int]) -> Iterator[list[object]]:
    for terms in counts:
        runs = {name: measure(route, 2, name=name, fine=fine, terms=terms) for name in ROUTES}
        totals = {name: run["building"] + POINTS * run["each"] for name, run in runs.items()}
        for name, run in runs.items():
            times = [f"{run['building']:.1f}", f"{1e3 * run['each']:.2g}", f"{totals[name]:.0f}"]
            ratio = f"{totals['FEM'] / totals[name]:.1f}"
            yield [terms or 1, name, *times, ratio, f"{run['error']:.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fine", type=int, default=256, help="cells a side (default: 256)")
    parser.add_argument(
        "--terms", type=int, nargs="+", default=[0, 4, 10, 30], help="0 is the built-in problem"
    )
    args = parser.parse_args()
    header = ["parameters", "route", "set-up, s", "a point, ms", f"{POINTS} points, s"]
    header += ["ratio to FEM", "control's error"]
    table(f"Routes at {args.fine}², on two ranks", header, rows(args.fine, args.terms))
