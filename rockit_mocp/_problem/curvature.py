"""Finding least squares and other convex outer functions in a cost."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np
from casadi import SX

from .model import Term
from .sums import Dependence, summands
from .symbolic import children, key, leaves, number, stack

# Operation: (the sign of weight that makes it convex, its second derivative).
_OUTER_FUNCTIONS: dict[int, tuple[int, Callable[[SX], SX]]] = {
    ca.OP_LOG: (-1, lambda inner: -1 / inner**2),
    ca.OP_LOG1P: (-1, lambda inner: -1 / (1 + inner) ** 2),
    ca.OP_COSH: (1, ca.cosh),
}
_LONGEST_QUOTE = 80


def with_curvature(term: Term, unknown: set[int], states: set[int]) -> list[Term]:
    """Terms that add up to `term`, each with its Gauss-Newton form or the reason that it has none."""
    moves = Dependence(unknown)
    parts, constant = summands(term.value, moves)
    found = [replace(term, value=constant, least_squares=True)]
    squares: list[tuple[SX, SX]] = []
    products: list[tuple[SX, SX]] = []
    for weight, node in parts:
        if node.is_symbolic():
            found.append(replace(term, value=weight * node, linear_in_states=key(node) in states))
        elif _is(node, ca.OP_SQ):
            squares.append((weight, node))
        elif _is(node, ca.OP_MUL):
            products.append((weight, node))
        else:
            found.append(_outer_function(term, weight, node, moves))
    quadratic = _quadratic_form(term, products + squares, moves) if products else None
    if quadratic is not None:
        found.append(quadratic)
    else:
        found += [_blocked(term, weight, node, "is a product that is no convex quadratic") for weight, node in products]
        found += [_square(term, weight, node) for weight, node in squares]
    return [part for part in found if not part.value.is_zero()]


def _is(node: SX, operation: int) -> bool:
    return not node.is_output() and bool(node.is_op(operation))


def _blocked(term: Term, weight: SX, node: SX, reason: str) -> Term:
    quote = str(node) if ca.n_nodes(node) < 10 * _LONGEST_QUOTE else "a long expression"
    quote = quote if len(quote) <= _LONGEST_QUOTE else quote[:_LONGEST_QUOTE] + "..."
    return replace(term, value=weight * node, blocker=f"{quote} in the cost at {term.origin} {reason}")


def _square(term: Term, weight: SX, node: SX) -> Term:
    size = number(weight)
    if size is not None and size < 0:
        return _blocked(term, weight, node, "has a negative weight")
    return replace(
        term, value=weight * node, residual=node.dep(0), curvature=2 * weight, least_squares=size is not None
    )


def _outer_function(term: Term, weight: SX, node: SX, moves: Dependence) -> Term:
    if not node.is_output() and node.op() in _OUTER_FUNCTIONS:
        sign, second_derivative = _OUTER_FUNCTIONS[node.op()]
        size = number(weight)
        if size is None or size * sign > 0:
            inner = node.dep(0)
            curvature = weight * second_derivative(inner)
            return replace(term, value=weight * node, residual=inner, curvature=curvature, convex_outer=True)
    return _blocked(term, weight, node, "is neither a square nor a barrier")


def _quadratic_form(term: Term, parts: list[tuple[SX, SX]], moves: Dependence) -> Term | None:
    """The products as one form r' W r / 2, if W can be positive semidefinite.

    `r.T @ W @ r` arrives multiplied out, so r is made of whatever the factors are sums of.
    """
    factors = [(weight, *(summands(children(node)[side], moves) for side in (0, -1))) for weight, node in parts]
    entries = {key(entry): entry for _, left, right in factors for _, entry in left[0] + right[0]}
    position = {entry: index for index, entry in enumerate(entries)}
    products: dict[tuple[int, int], SX] = {}
    slope = SX.zeros(len(entries))
    for weight, (left, left_rest), (right, right_rest) in factors:
        for (left_weight, left_entry), (right_weight, right_entry) in itertools.product(left, right):
            pair = position[key(left_entry)], position[key(right_entry)]
            products[pair] = products.get(pair, 0) + weight * left_weight * right_weight
        for side, rest in ((left, right_rest), (right, left_rest)):
            for side_weight, entry in side:
                slope[position[key(entry)]] += weight * side_weight * rest
    half = SX(len(entries), len(entries))
    for pair, product in products.items():
        half[pair] = product
    curvature = ca.sparsify(half + half.T)
    definite = _definiteness(curvature)
    if definite is None:
        return None
    residual = stack(entries.values())
    if definite:
        residual += ca.sparsify(ca.DM(np.linalg.inv(ca.evalf(curvature).full()))) @ slope
    value = sum(weight * node for weight, node in parts)
    return replace(term, value=value, residual=residual, curvature=curvature, least_squares=definite)


def _definiteness(matrix: SX) -> bool | None:
    """True if positive definite, False if semidefinite or decided by parameters, None if indefinite."""
    if leaves(matrix):
        diagonal = ca.diag(matrix)
        for index in range(matrix.size1()):
            entry = number(ca.densify(diagonal[index]))
            if entry is not None and (entry < 0 or (entry == 0 and matrix[:, index].nnz())):
                return None
        return False
    eigenvalues = np.linalg.eigvalsh(ca.evalf(matrix).full())
    noise = 1e-12 * np.abs(eigenvalues).max()
    return None if eigenvalues[0] < -noise else bool(eigenvalues[0] > 1e4 * noise)
