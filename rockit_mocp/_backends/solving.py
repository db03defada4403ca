"""A solve whose verdict rests on the problem's own expressions, not on the solver's word."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._problem.assessment import FEASIBILITY_TOLERANCE, Assessment
from .._problem.model import RELAXATION_SLOT
from .._problem.status import Status
from .interface import Backend, Callback, Program, Result

_SMALLEST_RELAXATION = 1e-11
_HUGE = 1e15


def solve(
    backend: Backend,
    values: np.ndarray,
    start: np.ndarray | None = None,
    callback: Callback | None = None,
    measured: bool = False,
) -> Result:
    program = backend.program
    settled = program.check_values(values, measured)
    if start is None:
        start = (program.measured_guess if measured else program.guess)(values).full().ravel()
    if settled.size > FEASIBILITY_TOLERANCE:
        detail = f"{settled}, and no variable can change that"
        return Result(start, values, Status.INFEASIBLE, _counted({}, Status.INFEASIBLE), detail)
    result, assessment = _best_attempt(backend, values, start, callback, measured)
    # A relaxed barrier equals the true one only beyond a margin, so the margin shrinks until the result lies there.
    while result.status is Status.SUCCESS and assessment.barrier.size > 0:
        if values[RELAXATION_SLOT] < _SMALLEST_RELAXATION:
            return _outside(result, assessment)
        values = values.copy()
        values[RELAXATION_SLOT] /= 100
        closer, closer_assessment = _best_attempt(backend, values, result.iterate, callback, measured)
        if closer.status is not Status.SUCCESS:
            return _outside(result, assessment)
        closer.add_effort_of(result)
        result, assessment = closer, closer_assessment
    return result


def _outside(result: Result, assessment: Assessment) -> Result:
    status = Status.OUTSIDE_BARRIER
    return replace(result, status=status, stats=_counted(result.stats, status), detail=str(assessment.barrier))


def _best_attempt(
    backend: Backend, values: np.ndarray, start: np.ndarray, callback: Callback | None, measured: bool
) -> tuple[Result, Assessment]:
    tried = []
    for result in backend.attempts(values, start, callback, measured):
        tried.append(verified(backend.program, result, measured))
        if tried[-1][0].status in (Status.SUCCESS, Status.TIME_LIMIT):
            break
    result, assessment = min(tried, key=_badness)
    for attempt, _ in tried:
        if attempt is not result:
            result.add_effort_of(attempt)
    result.stats["attempts"] = len(tried)
    return result, assessment


def _badness(attempt: tuple[Result, Assessment]) -> tuple[int, float]:
    """One feasible iterate refutes another attempt's local verdict of infeasibility."""
    result, assessment = attempt
    ranks = [
        result.status is Status.SUCCESS,
        result.status in (Status.TIME_LIMIT, Status.DIVERGED),
        assessment.breach.size <= FEASIBILITY_TOLERANCE,
        result.status is Status.INFEASIBLE,
        True,
    ]
    return ranks.index(True), max(assessment.breach.size, FEASIBILITY_TOLERANCE)


def verified(program: Program, result: Result, measured: bool) -> tuple[Result, Assessment]:
    assessment = program.assess(result.iterate, result.values, measured)
    status, detail = result.status, result.detail
    tolerance = result.stats.get("feasibility_tolerance", 10 * FEASIBILITY_TOLERANCE)
    largest = np.abs(result.iterate).max(initial=0.0)
    if np.isfinite(largest) and largest > _HUGE:
        status = Status.DIVERGED
    elif not (np.isfinite(assessment.objective) and np.isfinite(assessment.breach.size)):
        status = Status.NOT_A_NUMBER
    elif assessment.breach.size > tolerance + 1e-8 * largest:
        detail = "; ".join(filter(None, [detail, f"at the last iterate, {assessment.breach}"]))
        status = Status.STALLED if status is Status.SUCCESS else status
    stats = {**_counted(result.stats, status), "objective": assessment.objective, "violation": assessment.breach.size}
    return replace(result, status=status, stats=stats, detail=detail), assessment


def _counted(stats: dict[str, object], status: Status) -> dict[str, object]:
    return {
        "iter_count": 0,
        "time_total": 0.0,
        "return_status": status.name,
        **stats,
        "success": status is Status.SUCCESS,
    }
