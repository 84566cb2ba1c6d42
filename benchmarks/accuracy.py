"""The multiscale error against cost, and the effectivity of the bounds."""

import argparse
import os

import numpy as np
import ufl
from cases import BUILT_IN, square, warm_up
from dolfinx import fem
from harness import measure, table, timed
from peer import distance

import fx_l2rom as fx

UNSEEN = (0.12, 0.37, 1.1, 3.3, 9.5)


def multiscale_errors(case: dict, settings: list[dict], points: tuple = UNSEEN) -> dict:
    warm_up()
    problem, results = square(128, **case), []
    fine = fx.FullModel(problem)
    exact, y = [fine.solve(point) for point in points], fine.output(points)
    for options in settings:
        model, seconds = timed(lambda o=options: fx.MultiscaleModel(problem, 8, **o))
        pairs = [(model.solve(point), best) for point, best in zip(points, exact, strict=True)]
        results.append(
            {
                "state": max(distance(a.state, b.state) for a, b in pairs),
                "control": max(distance(a.control, b.control) for a, b in pairs),
                "y": np.abs(model.output(points) / y - 1).max(),
                "dofs": model.dofs,
                "seconds": seconds,
            }
        )
    return {"results": results}


def effectivity(name: str, contrast: float) -> dict:
    model = fx.FullModel(square(128, name, contrast))
    reduced, test = fx.greedy(model, model.parameters.grid(100), 3), model.parameters.sample(200, 1)
    bound, errors = reduced.error_bound(test), []
    for point in test:
        a, b = reduced.solve(point), model.solve(point)
        squares = (fem.form(e**2 * ufl.dx) for e in (a.control - b.control, a.state - b.state))
        errors.append(
            [*(fem.assemble_scalar(form) ** 0.5 for form in squares), abs(a.cost - b.cost)]
        )
    ratios = np.column_stack([bound.control, bound.state, bound.cost]) / errors
    at_snapshots = reduced.error_bound(reduced.projection.points).control.max()
    return {
        "median": np.median(ratios, axis=0).tolist(),
        "least": ratios.min(),
        "zero": at_snapshots,
    }


def main(rock: str | None) -> None:
    def errors(case: dict, settings: list[dict], **more: tuple) -> list[dict]:
        return measure(multiscale_errors, case=case, settings=settings, **more)["results"]

    plain = {
        name: errors({"name": name}, [{"modes": 8}], points=(0.1, 1, 10))[0] for name in BUILT_IN
    }
    table(
        "Worst error of 8 modes at μ = 0.1, 1 and 10",
        ["problem", "state", "control", "y"],
        (
            [name, *(f"{r[key]:.2%}" for key in ("state", "control", "y"))]
            for name, r in plain.items()
        ),
    )
    cases = {
        "channels, 1e4": {},
        "channels, 1e6": {"contrast": 1e6},
        **({"rock": {"rock": rock}} if rock else {}),
    }
    rounds = [{"modes": 4, "enrich": k} for k in range(5)]
    table(
        "Worst state error (functions) with 4 modes, by rounds of enrichment",
        ["coefficient", *map(str, range(5))],
        (
            [name, *(f"{r['state']:.1e} ({r['dofs']})" for r in errors(case, rounds))]
            for name, case in cases.items()
        ),
    )
    del cases["channels, 1e6"]
    spaces = [{"modes": 8, "snapshots": s} for s in ("fine", "harmonic", "oversampled", "force")]
    columns = [errors(case, spaces) for case in cases.values()]
    table(
        "Snapshot spaces with 8 modes: worst state error, and time as a ratio to `fine`",
        ["snapshots", *cases],
        (
            [
                space["snapshots"],
                *(
                    f"{c[k]['state']:.1e}, {c[k]['seconds'] / c[0]['seconds']:.1f} ×"
                    for c in columns
                ),
            ]
            for k, space in enumerate(spaces)
        ),
    )
    runs = (
        (name, c, measure(effectivity, name=name, contrast=c))
        for name in BUILT_IN
        for c in (1e4, 1e6)
    )
    table(
        "Bound / true error at rank 3, on 200 unseen points",
        [
            "problem",
            "contrast",
            "median: control",
            "state",
            "cost",
            "least of all",
            "control bound at the snapshots",
        ],
        (
            [
                name,
                f"{c:.0e}",
                *(f"{m:.1f}" for m in r["median"]),
                f"{r['least']:.1f}",
                f"{r['zero']:.0e}",
            ]
            for name, c, r in runs
        ),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rock", type=os.path.abspath, help="a 2D permeability array to add")
    main(parser.parse_args().rock)
