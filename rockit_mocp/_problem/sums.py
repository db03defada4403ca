"""Splitting an expression into weighted summands."""

from __future__ import annotations

import casadi as ca
from casadi import SX

from .symbolic import children, key, postorder


class Dependence:
    """Which nodes of some expressions read unknown symbols."""

    def __init__(self, unknown: set[int]) -> None:
        self._unknown = unknown
        self._moves: dict[int, bool] = {}
        # Keys are addresses, so their nodes must outlive them.
        self._nodes: list[SX] = []

    def __call__(self, expression: SX) -> bool:
        if key(expression) not in self._moves:
            for node in postorder([expression]):
                self._nodes.append(node)
                self._moves[key(node)] = key(node) in self._unknown or any(
                    self._moves[key(child)] for child in children(node)
                )
        return self._moves[key(expression)]


def summands(expression: SX, moves: Dependence) -> tuple[list[tuple[SX, SX]], SX]:
    """Pairs (weight, node) and a rest that add up to `expression`. Only the nodes read unknown symbols."""
    weights: dict[int, SX] = {key(expression): SX(1)}
    parts: list[tuple[SX, SX]] = []
    rest = SX(0)
    for node in reversed(postorder([expression])):
        weight = weights.get(key(node))
        if weight is None or weight.is_zero():
            continue
        if not moves(node):
            rest += weight * node
        elif inputs := _linear_inputs(node, moves):
            for factor, child in inputs:
                weights[key(child)] = weights.get(key(child), 0) + weight * factor
        else:
            parts.append((weight, node))
    return parts, rest


def _linear_inputs(node: SX, moves: Dependence) -> list[tuple[SX | float, SX]]:
    if node.is_leaf() or node.is_output():
        return []
    operation, inputs = node.op(), children(node)
    signs = {ca.OP_ADD: (1, 1), ca.OP_SUB: (1, -1), ca.OP_NEG: (-1,), ca.OP_TWICE: (2,)}
    if operation in signs:
        return list(zip(signs[operation], inputs, strict=True))
    if operation == ca.OP_MUL:
        return [(factor, other) for factor, other in (inputs, inputs[::-1]) if not moves(factor)]
    if operation == ca.OP_DIV and not moves(inputs[1]):
        return [(1 / inputs[1], inputs[0])]
    if operation == ca.OP_IF_ELSE_ZERO and not moves(inputs[0]):
        return [(inputs[0] != 0, inputs[1])]
    return []
