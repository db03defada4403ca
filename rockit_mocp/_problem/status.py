"""One verdict for all solvers."""

from __future__ import annotations

import enum


class Status(enum.Enum):
    """Why a solver stopped. Each value says it in words, with what to try next."""

    SUCCESS = "it converged"
    ITERATION_LIMIT = "it reached the iteration limit. Raise the limit, or give a better guess with set_initial"
    TIME_LIMIT = "it reached the time limit. Raise the limit, or give a better guess with set_initial"
    INFEASIBLE = (
        "it found no point that meets the constraints, so the problem looks infeasible. "
        "Check the bounds and the initial state, soften a constraint with l1= or l2=, or give a better guess"
    )
    DIVERGED = "the iterates grew without bound, so the problem looks unbounded. Add bounds or a cost on every control"
    NOT_A_NUMBER = (
        "the model gave NaN or infinity. Use set_initial to start where every sqrt, log and division is defined"
    )
    OUTSIDE_BARRIER = (
        "the result lies outside a tightened constraint, where its barrier is not defined. "
        "Check that the constraint can be met strictly, or keep it hard"
    )
    STALLED = "it could not make progress. Give a better guess with set_initial, or scale the problem with scale="

    def __repr__(self) -> str:
        return f"Status.{self.name}"
