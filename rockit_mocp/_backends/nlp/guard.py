"""Keeping from fatrop what would make it regularize for ever, or report a false success."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ..._problem.chain import Chain
from ..._problem.symbolic import gather, key, keys, symbols_of

NOT_FINITE = 1e30
"""What stands for a NaN or an infinity in the objective or a constraint."""
_STEEPEST = 1e15
# Of the squared sensitivities. The fatrop in CasADi 3.8 is seen to hang from about 1e8.
_LARGEST_GROWTH = 1e13 if ca.__version__.startswith("3.7") else 1e7


def guarded(
    functions: dict[str, ca.Function], forbidden: Callable[[ca.MX, ca.MX], ca.MX] | None
) -> dict[str, ca.Function]:
    """The solver's own functions with huge numbers for NaN, for its option `cache`. An exception would break it.

    Where `forbidden` of the variables and the values holds, objective and constraints are huge too.
    """
    return {name: _clamped(function, forbidden) for name, function in functions.items()}


def _clamped(function: ca.Function, forbidden: Callable[[ca.MX, ca.MX], ca.MX] | None) -> ca.Function:
    inputs, outputs = function.mx_in(), []
    for name, output in zip(function.name_out(), function.call(inputs, False, True), strict=True):
        limit = NOT_FINITE if name in ("f", "g") else _STEEPEST
        if forbidden and name in ("f", "g"):
            output = ca.project(output + NOT_FINITE * forbidden(*inputs[:2]), output.sparsity())
        # fmin takes the number that is not NaN.
        entries = ca.fmax(ca.fmin(ca.sparsity_cast(output, ca.Sparsity.dense(output.nnz())), limit), -limit)
        outputs.append(ca.sparsity_cast(entries, output.sparsity()))
    return ca.Function(function.name(), inputs, outputs, function.name_in(), function.name_out())


def unsteered_growth(chain: Chain, value_count: int) -> ca.Function | None:
    """For a chain with free initial states and no controls: whether an iterate is too sensitive to those states.

    fatrop factorizes the square of that sensitivity. Once rounding spoils that, no regularization helps,
    and fatrop never stops trying.
    """
    first, fixed = chain.blocks[0].step, keys(symbols_of(chain.fixed))
    free = [index for index, state in enumerate(first.states) if key(state.symbol) not in fixed]
    if len(free) < 2 or any(block.step.controls for block in chain.blocks):
        return None
    iterate, values = ca.MX.sym("iterate", chain.size), ca.MX.sym("values", value_count)
    sensitivity, size = ca.MX(np.eye(len(first.states))[:, free]), 0
    for block, positions in zip(chain.blocks[:-1], chain.positions, strict=False):
        step = block.step
        slope = ca.jacobian(step.next, step.x)
        if step.systems:
            slope -= ca.jacobian(step.next, step.w) @ ca.solve(
                *(ca.jacobian(step.residual, to) for to in (step.w, step.x))
            )
        arriving = ca.SX.sym("arriving", len(step.states), len(free))
        node = ca.Function("node", [arriving, step.variables, block.data.symbols], [ca.densify(slope @ arriving)])
        nodes = node.mapaccum(block.count) if block.count > 1 else node
        along = nodes(sensitivity, gather(iterate, positions), gather(values, block.data.slots))
        sensitivity, size = along[:, -len(free) :], size + ca.sumsqr(along)
    return ca.Function("too_sensitive", [iterate, values], [ca.logic_not(size < _LARGEST_GROWTH)])
