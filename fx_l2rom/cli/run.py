"""`fx-l2rom run`: from a problem to a saved model and its report."""

from __future__ import annotations

import argparse
import time
import warnings

from fx_l2rom.cli import console, options
from fx_l2rom.cli.folder import Folder


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments."""
    parser.epilog = "A run that was killed resumes when the same command is given again."
    options.add_problem_options(parser)
    add = parser.add_argument_group("reduction").add_argument
    add(
        "--tolerance",
        type=options.positive,
        metavar="TOL",
        help="of the relative errors of control, state and cost against fine FEM (default: 1e-4). "
        "Beside a size it chooses greedy's rank, against the model that is projected",
    )
    add(
        "--rank",
        type=options.at_least(1),
        metavar="R",
        help="greedy's snapshots. This, --modes and --enrich fix the model's size, whatever its "
        "errors (default with the other two: 3 for each parameter, at most 20)",
    )
    add(
        "--samples",
        type=options.at_least(2),
        metavar="N",
        help="training points of the fit, and of greedy (default: about 64 for each parameter)",
    )
    add(
        "--method",
        choices=("gauss-newton", "bfgs"),
        default="gauss-newton",
        help="the fit's optimiser (default: gauss-newton)",
    )
    add(
        "--structure",
        choices=("free", "saddle"),
        default="free",
        help="the fitted matrices' structure (default: free)",
    )
    add(
        "--correct",
        type=options.at_least(0),
        nargs="?",
        const=12,
        default=0,
        metavar="N",
        help="refit to N fine-mesh outputs, which removes the multiscale bias (N: 12)",
    )
    add = options.add_output_options(parser, "model.npz")
    add("--no-checkpoint", action="store_true", help="keep nothing from which to resume")
    group = parser.add_argument_group("saved fields (default: the control)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--fields", action="store_true", help="save state and adjoint too")
    add("--no-fields", action="store_true", help="save outputs and cost alone")


def execute(args: argparse.Namespace) -> None:
    """Run the job, and move its files into the folder once all of them are written."""
    from mpi4py import MPI

    from fx_l2rom.cli import results
    from fx_l2rom.cli.problems import build_model, build_problem
    from fx_l2rom.distributed.parallel import on_root
    from fx_l2rom.workflow.choice import is_multiscale_faster
    from fx_l2rom.workflow.condensation import FitOptions
    from fx_l2rom.workflow.job import Settings, run_job

    comm, folder, start = MPI.COMM_WORLD, Folder(args.out), time.perf_counter()
    if args.correct and args.coarse == 0:
        raise ValueError("--correct needs a multiscale model, but --coarse 0 asks for plain FEM")
    is_sized = any(size is not None for size in (args.rank, args.modes, args.enrich))
    fit = FitOptions(args.method, args.structure, args.samples)
    settings = Settings(is_sized, args.rank, args.tolerance, fit, args.correct)
    on_root(comm, lambda: folder.prepare(force=args.force))
    problem = build_problem(args, comm)
    wanted = options.multiscale(args, is_faster=is_multiscale_faster(problem, settings))
    model = build_model(problem, wanted, None if args.no_checkpoint else folder.checkpoint)
    building = time.perf_counter() - start
    job = run_job(model, settings, console.progress)
    report = results.summary(args, wanted, job)
    report["timings"] = {"full model": building, **report["timings"]}
    on_root(comm, folder.staging.mkdir)
    if args.no_fields:
        on_root(comm, lambda: job.final.save(folder.staging / "model.npz", fields=False))
    else:
        job.final.save(folder.staging / "model.npz", fields=args.fields or "control")
    report["figures"] = []
    if not args.no_report:
        from fx_l2rom.workflow.findings import write_report

        drawing = time.perf_counter()
        report["figures"] = write_report(job, report, folder.staging)
        report["timings"]["report"] = time.perf_counter() - drawing
    report["timings"]["total"] = time.perf_counter() - start
    on_root(comm, lambda: folder.publish(report, force=args.force))
    console.result(results.table(report))
    console.result(f"Wrote {args.out} in {report['timings']['total']:.1f} s.")
    for advice in results.advice(report):
        warnings.warn(advice, stacklevel=1)
