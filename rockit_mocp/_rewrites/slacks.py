"""Kinks in a cost become soft constraints, which every solver meets with exact slacks."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from casadi import SX

from .._problem.model import Phase, Problem, Role, Row, Term, requirement
from .._problem.sums import Dependence, summands
from .._problem.symbolic import children, leaves, number
from .editing import each_part, unknown_keys

# An infinite bound cannot move into a row's value.
_FAR = 1e8


def slacken_kinks(problem: Problem) -> Problem:
    moves = Dependence(unknown_keys(problem))

    def slacken(part: Any) -> Any:
        split = [_without_kinks(term, moves) for term in part.terms]
        rows = (*part.rows, *(row for _, rows in split for row in rows))
        return replace(part, terms=tuple(term for term, _ in split), rows=rows)

    return slacken(each_part(problem, slacken))


def _without_kinks(term: Term, moves: Dependence) -> tuple[Term, list[Row]]:
    parts, smooth = summands(term.value, moves)
    rows = []
    while parts:
        weight, node = parts.pop()
        kink = _kink(weight, node)
        if kink is None:
            smooth += weight * node
            continue
        price, value, lower, rest = kink
        inner, constant = summands(weight * rest, moves)
        parts += inner
        smooth += constant
        soft = Row(value, SX(lower), SX(0), term.origin, site=term.site, nodes=term.nodes)
        rows.append(replace(soft, role=Role.SOFT, weight=term.weight, l1=price))
        if number(price) is None:
            complaint = (
                f"A kink (fabs, fmax, fmin) in the cost at {term.origin} is not convex for these parameter values."
            )
            rows.append(requirement(price, f"{complaint} Change the sign of its weight.", term.nodes))
    return (replace(term, value=smooth), rows) if rows else (term, [])


def _kink(weight: SX, node: SX) -> tuple[SX, SX, float, SX] | None:
    """weight * node = price * (how far value lies outside [lower, 0]) + weight * rest."""
    if node.is_leaf() or node.is_output() or node.op() not in (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN):
        return None
    price = -weight if node.op() == ca.OP_FMIN else weight
    if (number(price) or 0) < 0:
        return None
    if node.op() == ca.OP_FABS:
        return price, node.dep(0), 0.0, SX(0)
    first, second = sorted(children(node), key=lambda child: child.is_constant())
    return price, first - second if node.op() == ca.OP_FMAX else second - first, -np.inf, second


def fix_slack_prices(problem: Problem) -> Problem:
    """Solvers need prices that data decide, and in a phase of free duration Δt is a variable."""
    unknown = unknown_keys(problem)

    def fix(phase: Phase) -> Phase:
        if unknown.isdisjoint(leaves(phase.length)):
            return phase
        terms, rows = list(phase.terms), []
        for row in phase.rows:
            if row.role is not Role.SOFT or unknown.isdisjoint(leaves(row.weight)):
                rows.append(row)
                continue
            sides = [ca.fmax(row.lower, -_FAR) - row.value] * row.has_lower
            sides += [row.value - ca.fmin(row.upper, _FAR)] * row.has_upper
            for side in sides:
                if not row.l2.is_zero():
                    value = row.l2 * ca.fmax(side, 0) ** 2
                    blocker = f"the soft constraint at {row.origin} is weighed by a free duration"
                    terms.append(Term(value, row.origin, row.site, row.nodes, row.weight, blocker=blocker))
                if not row.l1.is_zero():
                    scaled = replace(row, value=row.weight * side, lower=SX(-np.inf), upper=SX(0), equality=False)
                    rows.append(replace(scaled, weight=SX(1), l2=SX(0)))
        return replace(phase, terms=tuple(terms), rows=tuple(rows))

    return replace(problem, phases=tuple(map(fix, problem.phases)))
