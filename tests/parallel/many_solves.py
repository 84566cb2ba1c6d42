"""Run by test_ranks.py: prints how far memory and communicators grow over so many solves."""

import resource
import sys

from mpi4py import MPI
from setups import Setup

import fx_l2rom as fx

coarse = fx.MultiscaleModel(Setup(8).problem(beta=100.0), 2, 2)  # in few iterations
models = (coarse, coarse.fine, fx.FullModel(coarse.problem, solver="direct"))


def usage(solves):
    for k, point in enumerate(coarse.parameters.sample(solves)):
        models[k % 3].solve(point)
    # Handles are given out in order, so the highest of a few new ones tells how many are in use.
    probes = [MPI.COMM_WORLD.Dup() for _ in range(20)]
    handle = max(probe.py2f() for probe in probes)
    for probe in probes:
        probe.Free()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, handle


before, after = usage(150), usage(int(sys.argv[1]))
if MPI.COMM_WORLD.rank == 0:
    print([b - a for a, b in zip(before, after, strict=True)])
