"""Keeping NaN away from fatrop, which would regularize for ever or report success.

Huge numbers take its place, since fatrop does not recover from an exception either.
"""

from __future__ import annotations

import casadi as ca

NOT_FINITE = 1e30
"""What stands for a NaN or an infinity in the objective or a constraint."""
_STEEPEST = 1e15


def guarded(solver: ca.Function) -> dict[str, ca.Function]:
    """The solver's own functions, clamped, for its option `cache`."""
    return {name: _clamped(solver.get_function(name)) for name in solver.get_function()}


def _clamped(function: ca.Function) -> ca.Function:
    inputs, outputs = function.mx_in(), []
    for name, output in zip(function.name_out(), function.call(inputs, False, True), strict=True):
        limit = NOT_FINITE if name in ("f", "g") else _STEEPEST
        # fmin takes the number that is not NaN.
        entries = ca.fmax(ca.fmin(ca.sparsity_cast(output, ca.Sparsity.dense(output.nnz())), limit), -limit)
        outputs.append(ca.sparsity_cast(entries, output.sparsity()))
    return ca.Function(function.name(), inputs, outputs, function.name_in(), function.name_out())
