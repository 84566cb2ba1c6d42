"""Run by test_on_ranks.py: prints how many communicators and matrices dropped models leave."""

import gc
import json
from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc
from setups import Setup

import fx_l2rom as fx


def spare_communicators():
    made = []
    with suppress(MPI.Exception):
        while len(made) < 5000:  # MPICH has 2048
            made.append(MPI.COMM_SELF.Dup())
    for comm in made:
        comm.Free()
    return len(made)


class Mark:
    """Lives as long as the PETSc object that it is an attribute of."""


def usage(problem, rounds):
    for _ in range(rounds):
        model = fx.MultiscaleModel(problem(), 2, 2)
        fx.greedy(model, model.parameters.grid(3), 1)
        model.fine.output(2.0)
        for item in gc.get_objects():
            if type(item) is PETSc.Mat and item:
                item.setAttr("mark", Mark())
        del model
    gc.collect()
    return -spare_communicators(), sum(type(item) is Mark for item in gc.get_objects())


kept, growth = Setup(8).problem(), {}
for name, problem in (("a new mesh", lambda: Setup(8).problem()), ("one mesh", lambda: kept)):
    before, after = usage(problem, 2), usage(problem, 2)
    growth[name] = [b - a for a, b in zip(before, after, strict=True)]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(growth))
