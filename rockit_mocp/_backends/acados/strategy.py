"""The choices that an acados user makes by hand: Hessian, globalization, condensing, and what to try after a failure.

An option that the user gives is never overridden, by the first attempt or by a later one.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from ..._errors import ModelError, UnsupportedError
from ..interface import Program
from .condensing import block_sizes
from .options import UNRENDERED, AcadosOptions
from .translation import AcadosPhase, gauss_newton_blockers, is_linear

_FUNNEL, _MERIT = "FUNNEL_L1PEN_LINESEARCH", "MERIT_BACKTRACKING"
_CONDENSING = ("qp_solver_cond_N", "qp_solver_cond_block_size")
# Settings by their names in C, with the options that say the same.
_OPTION_OF = {
    "globalization": ("globalization",),
    "regularize_method": ("regularize_method",),
    "reg_epsilon": ("reg_epsilon", "regularize_method"),
    "levenberg_marquardt": ("levenberg_marquardt", "with_adaptive_lev"),
    "qp_ric_alg": ("qp_solver_ric_alg",),
    "qp_iter_max": ("qp_solver_iter_max",),
    "qp_mu0": ("qp_solver_mu0",),
}
_GAUSS_NEWTON_RETRIES: list[dict[str, Any]] = [
    {"qp_iter_max": 200},
    {"globalization": _FUNNEL, "levenberg_marquardt": 1e-6, "qp_iter_max": 200},
    {"globalization": _MERIT, "levenberg_marquardt": 1e-3, "qp_iter_max": 200},
]
_EXACT_RETRIES: list[dict[str, Any]] = [
    {"globalization": _FUNNEL, "regularize_method": "MIRROR", "qp_iter_max": 200},
    {"globalization": _FUNNEL, "regularize_method": "CONVEXIFY", "qp_iter_max": 200},
    {"globalization": "FIXED_STEP", "regularize_method": "MIRROR", "qp_iter_max": 200},
    {"globalization": _MERIT, "regularize_method": "PROJECT", "levenberg_marquardt": 1e-2, "qp_iter_max": 200},
]


class Strategy:
    def __init__(self, program: Program, options: AcadosOptions) -> None:
        self._program, self._options = program, options
        self.polish = not options.mention("nlp_solver_tol", "qp_solver_tol")

    @functools.cached_property
    def linear(self) -> bool:
        return is_linear(self._program.chain)

    @functools.cached_property
    def blockers(self) -> list[str]:
        return gauss_newton_blockers(self._program.chain, self.linear)

    @property
    def exact(self) -> bool:
        return bool(self._options.own.get("hessian_approx", "EXACT" if self.blockers else "") == "EXACT")

    def options(self, exact: bool, real_time: bool) -> dict[str, Any]:
        """Those that go into the generated code."""
        own = self._options.own
        chosen: dict[str, Any] = {
            "nlp_solver_type": "SQP_RTI" if real_time else "SQP",
            "hessian_approx": "EXACT" if exact else "GAUSS_NEWTON",
            "integrator_type": "IRK" if self._options.mention("sim_method_") else "DISCRETE",
            "nlp_solver_max_iter": 200,
            "eval_residual_at_max_iter": True,
        }
        if exact:
            chosen["regularize_method"] = "MIRROR"
            if not real_time and own.get("nlp_solver_type", "SQP") == "SQP":
                chosen["globalization"] = _FUNNEL
        if own.get("integrator_type") == "IRK" and not self._options.mention("sim_method_newton"):
            chosen |= {"sim_method_newton_iter": 30, "sim_method_newton_tol": 1e-11}
        chosen |= {name: value for name, value in own.items() if name not in _CONDENSING}
        if (chosen["nlp_solver_type"] == "SQP_RTI") != real_time:
            raise UnsupportedError(
                f"nlp_solver_type {chosen['nlp_solver_type']!r} does not fit here: a real-time iteration does not "
                "converge, so it is asked for with controller(x0, rti=True), and only there. Leave the option out."
            )
        return chosen

    def condensing(self, phases: list[AcadosPhase], values: np.ndarray, automatic: bool = True) -> list[int]:
        own, nodes = self._options.own, self._program.chain.nodes - 1
        count, sizes = own.get("qp_solver_cond_N"), own.get("qp_solver_cond_block_size")
        if not own.get("qp_solver", "PARTIAL").startswith("PARTIAL"):
            if count or sizes:
                raise ModelError(f"qp_solver {own['qp_solver']!r} condenses fully, so it takes no condensing options.")
            return []
        if sizes is not None:
            if sum(sizes) != nodes or 0 in sizes[:-1] or len(sizes) < 2 or count not in (None, len(sizes) - 1):
                raise ModelError(
                    f"qp_solver_cond_block_size must have qp_solver_cond_N + 1 entries that add up to the {nodes} "
                    f"stages (transitions included), of which only the last may be 0; it is {sizes}."
                )
            return list(sizes)
        if count is not None:
            if not 1 <= count <= nodes:
                raise ModelError(f"qp_solver_cond_N must be from 1 to the {nodes} stages; it is {count}.")
            return [nodes // count + (index < nodes % count) for index in range(count)] + [0]
        if not automatic or "qp_solver" in own and "HPIPM" not in own["qp_solver"]:
            return [1] * nodes + [0]
        return block_sizes(self._program.chain, phases, self._program.measured_guess(values).full().ravel(), values)

    def settings(self, blocks: list[int]) -> dict[str, Any]:
        """Those that are applied when a solver is made, by their names in C."""
        own = self._options.own
        settings = {name: own[option] for option, name in UNRENDERED.items() if option in own}
        settings = {name: value if name.startswith("warm") else float(value) for name, value in settings.items()}
        return {**settings, "qp_cond_N": len(blocks) - 1, "qp_cond_block_size": blocks} if blocks else settings

    def retries(self, exact: bool) -> list[dict[str, Any]]:
        if self._options.own.get("nlp_solver_type", "SQP") != "SQP" or "HPIPM" not in self._options.own.get(
            "qp_solver", "HPIPM"
        ):
            return []
        allowed = [
            {name: value for name, value in retry.items() if not self._options.mention(*_OPTION_OF[name])}
            for retry in (_EXACT_RETRIES if exact else _GAUSS_NEWTON_RETRIES)
        ]
        return [retry for index, retry in enumerate(allowed) if retry not in allowed[:index]]

    @property
    def may_change_hessian(self) -> bool:
        return not self._options.mention("hessian_approx", "nlp_solver_type") and not self.linear
