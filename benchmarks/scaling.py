"""How the multiscale basis scales with the ranks and with the mesh."""

import argparse

from cases import cube, square, warm_up
from harness import measure, peak, table, timed

import fx_l2rom as fx


def basis(fine: int, coarse: int) -> dict:
    warm_up()
    idle, problem = peak(), square(fine)
    return {"seconds": timed(lambda: fx.MultiscaleModel(problem, coarse, 8))[1], "idle": idle}


def large(fine: int, coarse: int, dimension: int) -> dict:
    problem = square(fine) if dimension == 2 else cube(fine)
    model, building = timed(lambda: fx.MultiscaleModel(problem, coarse, 8))
    reduced, reducing = timed(lambda: fx.greedy(model, problem.parameters.grid(100), 4))
    exact, solving = timed(lambda: model.fine.output(2.22))
    error = abs(reduced.output(2.22)[0] / exact[0] - 1)
    return {"dofs": model.dofs, "seconds": [building, reducing, solving], "error": error}


def main(with_large: bool) -> None:
    runs = {ranks: measure(basis, ranks, fine=512, coarse=32) for ranks in (1, 2)}
    table(
        "The basis at 512/32 with 8 modes, assembly included",
        ["ranks", "seconds", "speed-up", "peak MB a rank"],
        (
            [
                n,
                f"{r['seconds']:.1f}",
                f"{runs[1]['seconds'] / r['seconds']:.2f}",
                f"{r['peak']:.0f}",
            ]
            for n, r in runs.items()
        ),
    )
    sizes = {16 * coarse: measure(basis, fine=16 * coarse, coarse=coarse) for coarse in (12, 38)}
    small = sizes[192]
    table(
        "Ten times the cells, with 16 × 16 cells in a coarse cell, on one rank",
        ["mesh", "seconds", "ratio", "MB above the idle process", "ratio"],
        (
            [
                f"{n}²",
                f"{r['seconds']:.1f}",
                f"{r['seconds'] / small['seconds']:.1f}",
                f"{r['peak'] - r['idle']:.0f}",
                f"{(r['peak'] - r['idle']) / (small['peak'] - small['idle']):.1f}",
            ]
            for n, r in sizes.items()
        ),
    )
    if with_large:
        cases = {"1024²/64": (1024, 64, 2), "64³/8": (64, 8, 3)}
        results = (
            (name, measure(large, 2, fine=n, coarse=c, dimension=d))
            for name, (n, c, d) in cases.items()
        )
        table(
            "Large meshes on 2 ranks, 8 modes, no enrichment",
            [
                "mesh",
                "functions",
                "basis, s",
                "greedy to rank 4, s",
                "one fine solve, s",
                "error of y",
                "peak MB a rank",
            ],
            (
                [
                    name,
                    r["dofs"],
                    *(f"{s:.0f}" for s in r["seconds"]),
                    f"{r['error']:.0e}",
                    f"{r['peak']:.0f}",
                ]
                for name, r in results
            ),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="add 1024² and 64³")
    main(parser.parse_args().large)
