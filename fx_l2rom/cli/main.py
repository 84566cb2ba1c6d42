"""The fx-l2rom command: its subcommands, and how errors reach the user."""

from __future__ import annotations

import argparse
import io
import os
import sys
import time
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import fx_l2rom
from fx_l2rom.cli import console

# Each module has configure(parser) and execute(args), and is imported only when it is called.
_COMMANDS = {
    "run": ("run", "reduce an optimal control problem, and write the model and a report"),
    "robust": ("robust", "find one control for all values of the parameters, and write a report"),
    "solve": ("solve", "solve an optimal control problem at one point"),
    "eval": ("evaluate", "evaluate a saved model at the points of a table"),
    "fit": ("fit", "fit a model to a table of samples"),
    "uq": ("uq", "print statistics of a saved model's outputs"),
}
_FEM_COMMANDS = ("run", "robust", "solve")
_USER_ERRORS = (ValueError, TypeError, RuntimeError, OSError, ImportError, MemoryError)
_TRACEBACK_VARIABLE = "FX_L2ROM_TRACEBACK"
_INTERRUPTED, _CLOSED_PIPE = 130, 141
_SECONDS_TO_MEET = 3.0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        # Messages hold Greek letters, which must not fail under a narrow locale.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    ranks = None
    try:
        args = _parser(arguments).parse_args(arguments)
        if args.command in _FEM_COMMANDS:
            fx_l2rom._require_fem(f"`fx-l2rom {args.command}`")
        ranks = _meeting_place()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            args.execute(args)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("fx-l2rom: interrupted", _INTERRUPTED, ranks)
    except BrokenPipeError:
        # Python flushes once more as it exits, which must find somewhere to write.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _fail("", _CLOSED_PIPE, ranks)
    except SystemExit as request:
        if ranks is None or not request.code:
            raise
        return _fail(f"fx-l2rom: error: exit was called with {request.code!r}", 1, ranks)
    except Exception as error:
        return _fail(_describe(error), 1, ranks)
    return 0


def _parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fx-l2rom",
        description="Reduced models for PDE-constrained optimal control under uncertainty.",
        epilog=f"Set {_TRACEBACK_VARIABLE}=1 to see where an error comes from.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {fx_l2rom.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (module_name, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        if name in arguments[:1]:
            module = import_module(f"fx_l2rom.cli.{module_name}")
            module.configure(command)
            command.set_defaults(execute=module.execute)
    return parser


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    console.note(f"fx-l2rom: warning: {' '.join(str(message).split())}")


def _describe(error: Exception) -> str:
    """Return one message for a user's error, and the traceback for anything else."""
    if os.environ.get(_TRACEBACK_VARIABLE) or not isinstance(error, _USER_ERRORS):
        return "".join(traceback.format_exception(error)).rstrip()
    cause = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    elif isinstance(error, MemoryError):
        cause = f"out of memory. {error}".strip()
    return f"fx-l2rom: error: {cause}"


def _meeting_place() -> Any:
    """Return a communicator for failures alone, if there are several ranks.

    Duplicating is collective, and so is starting PETSc, which comes with the import of `abort`. It
    is too late for either once a rank has failed.
    """
    mpi = console.running_mpi()
    if not mpi or mpi.COMM_WORLD.size == 1:
        return None
    import_module("fx_l2rom.distributed.parallel")
    return mpi.COMM_WORLD.Dup()


def _fail(message: str, status: int, ranks: Any) -> int:
    """Print the message, once if all ranks have failed, and leave no rank waiting."""
    together = ranks is None or _all_arrive(ranks)
    if message and together:
        console.note(message)
    elif message:
        print(f"{message} (on rank {ranks.rank})", file=sys.stderr)
    if ranks is not None:
        from fx_l2rom.distributed.parallel import abort

        if together and not console.is_root():
            # Rank 0 ends the job as soon as its message is out.
            time.sleep(_SECONDS_TO_MEET)
        abort(status)
    return status


def _all_arrive(ranks: Any) -> bool:
    barrier, deadline = ranks.Ibarrier(), time.monotonic() + _SECONDS_TO_MEET
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
