"""Lifting conditionals out of a function: F(c ? a : b) = c ? F(a) : F(b).

The condition c is free of parameters. A piecewise constant Function with the values 0 and 1 counts
as a condition too. Cases that contradict themselves, such as x < 1 and x > 2, are left out, so that
n disjoint regions give about n pieces and not 2ⁿ.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as node
from ufl.corealg.traversal import unique_pre_traversal

from fx_l2rom.problem.constants import varies
from fx_l2rom.problem.expressions import is_scalar, is_uniform, value_of

Question = tuple[Any, str | None]
"""A comparison or an indicator, and the side of a facet on which it is asked."""
Answers = dict[Question, bool]

# All pieces go into one kernel, and the form compiler takes minutes for many more.
_MAX_PIECES = 256
_COMPARISONS = {
    node.LT: operator.lt, node.LE: operator.le, node.GT: operator.gt, node.GE: operator.ge,
    node.EQ: operator.eq, node.NE: operator.ne,
}  # fmt: skip


class _StuckError(Exception):
    """Taking cases does not make the expression separate."""


def lifted(expression: Any, obstacle: Callable[[Any], Any]) -> Any:
    """Return `expression` as nested conditionals of pieces that separate.

    `obstacle` gives the factor of a piece that does not separate, or None. The result is None if
    there is nothing to lift, or if lifting does not help.
    """
    pieces = itertools.count(1)

    def lift(piece: Any, answers: Answers) -> Any:
        if (factor := obstacle(piece)) is None:
            return piece
        inside = set(unique_pre_traversal(factor))
        # Conditionals that hold parameters are the likeliest cause, so they go first.
        asked = sorted(_questions(piece), key=lambda pair: not pair[1])
        question = next((q for q, _ in asked if q[0] in inside and _can_ask(q[0])), None)
        if question is None:
            raise _StuckError
        cases = [answers | {question: answer} for answer in (True, False)]
        cases = [case for case in cases if _is_possible(case, question)] or cases[:1]
        if len(cases) == 2 and next(pieces) >= _MAX_PIECES:
            raise _StuckError
        condition, branches = _condition(question), []
        for case in cases:
            branch = _answered(piece, question, case[question])
            branches.append(_undefined(piece, condition) if branch is None else lift(branch, case))
        return ufl.conditional(condition, *branches) if len(cases) == 2 else branches[0]

    if obstacle(expression) is None:
        return None
    try:
        return lift(expression, {})
    except _StuckError:
        return None


def _questions(expression: Any) -> Iterator[tuple[Question, bool]]:
    """Yield what might be asked, outermost first, and whether it selects between parameters."""
    stack: list[tuple[Any, str | None, bool]] = [(expression, None, False)]
    seen = set()
    while stack:
        part, side, selects = entry = stack.pop()
        if entry in seen:
            continue
        seen.add(entry)
        if type(part) in _COMPARISONS or isinstance(part, fem.Function):
            yield (part, side), selects
        if isinstance(part, node.Restricted):
            side = part.side()
        if not isinstance(part, node.Condition):
            selects = isinstance(part, node.Conditional) and varies(part)
        stack += [(operand, side, selects) for operand in reversed(part.ufl_operands)]


def _can_ask(part: Any) -> bool:
    if not isinstance(part, fem.Function):
        return not varies(part)
    element = part.ufl_element()
    if part.ufl_shape or element.is_quadrature or element.embedded_superdegree != 0:
        return False
    if not element.discontinuous:
        return False
    is_indicator = bool(np.isin(part.x.array, (0, 1)).all())
    return part.function_space.mesh.comm.allreduce(is_indicator, op=MPI.LAND)


def _condition(question: Question) -> Any:
    part, side = question
    if not isinstance(part, fem.Function):
        if side is None:
            return part
        part = ufl.conditional(part, 1.0, 0.0)
    return ufl.gt(part if side is None else part(side), 0.5)


def _is_possible(answers: Answers, latest: Question) -> bool:
    """Tell whether the latest answer may hold along with the earlier ones."""
    part, side = latest
    known = [(asked, answer) for (asked, where), answer in answers.items() if where == side]
    if isinstance(part, fem.Function):
        holds = [
            asked.x.array[asked.function_space.dofmap.list.ravel()] == answer
            for asked, answer in known
            if isinstance(asked, fem.Function)
        ]
        is_met = bool(np.all(holds, axis=0).any())
        return part.function_space.mesh.comm.allreduce(is_met, op=MPI.LOR)
    subject = _bound(part)[0]
    bounds = [(*_bound(asked), answer) for asked, answer in known if type(asked) in _COMPARISONS]
    tests = [bound[1:] for bound in bounds if bound[0] == subject]
    # If any value passes all comparisons, then so does a threshold or a neighbour of one.
    values = [np.nextafter(n, towards) for _, n, _ in tests for towards in (-np.inf, n, np.inf)]
    return any(all(test(value, n) == answer for test, n, answer in tests) for value in values)


def _bound(comparison: Any) -> tuple[Any, Callable[[float, float], bool], float]:
    """Write a comparison as test(subject, number)."""
    (left, right), test = comparison.ufl_operands, _COMPARISONS[type(comparison)]
    if is_uniform(right):
        return left, test, value_of(right)
    if is_uniform(left):
        return right, lambda value, number: test(number, value), value_of(left)
    return left - right, test, 0.0


def _answered(expression: Any, question: Question, answer: bool) -> Any:
    """Return the expression where the question has this answer, or None if it is undefined."""
    done: dict[tuple[Any, str | None], Any] = {}

    def visit(part: Any, side: str | None) -> Any:
        if (part, side) not in done:
            done[part, side] = rebuild(part, side)
        return done[part, side]

    def rebuild(part: Any, side: str | None) -> Any:
        if type(part) is type(question[0]) and (part, side) == question:
            return answer if isinstance(part, node.Condition) else ufl.as_ufl(float(answer))
        if isinstance(part, node.Conditional):
            condition, then, otherwise = part.ufl_operands
            if isinstance(truth := visit(condition, side), bool):
                return visit(then if truth else otherwise, side)
        inner = part.side() if isinstance(part, node.Restricted) else side
        operands = [visit(operand, inner) for operand in part.ufl_operands]
        if all(new is old for new, old in zip(operands, part.ufl_operands, strict=True)):
            return part
        if truths := [operand for operand in operands if isinstance(operand, bool)]:
            if isinstance(part, node.NotCondition):
                return not truths[0]
            decisive = isinstance(part, node.OrCondition)
            open_ = (operand for operand in operands if not isinstance(operand, bool))
            return decisive if decisive in truths else next(open_, not decisive)
        if isinstance(result := part._ufl_expr_reconstruct_(*operands), node.ComplexValue):
            raise ValueError(f"{part} is not real")
        return result

    try:
        return visit(expression, None)
    except (ValueError, ArithmeticError):  # UFL works out 1 / 0 and ln(0) at once
        return None


def _undefined(piece: Any, condition: Any) -> Any:
    """Return NaN, which assembly refuses if the case does occur. UFL has no literal for it."""
    if not is_scalar(piece) or ufl.algorithms.extract_arguments(piece):
        raise _StuckError
    return ufl.ln(ufl.conditional(condition, -1.0, -2.0))
