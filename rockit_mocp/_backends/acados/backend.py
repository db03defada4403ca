"""Solving with acados."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from casadi import MX

from ..._errors import UnsupportedError
from ..._problem.status import Status
from ..interface import Backend, Callback, Loop, Program, Result, Stepper
from ..solving import solve
from .build import Blueprint
from .options import AcadosOptions
from .runtime import AcadosStepper, Library, Solver, packed
from .strategy import Strategy

Instance = TypeVar("Instance", bound=Solver)
# A CasADi function may outlive the problem that it came from.
_EXTERNALS: dict[Path, list[object]] = {}


class AcadosBackend(Backend):
    name = "acados"

    def __init__(self, program: Program, options: AcadosOptions) -> None:
        self.program, self.options = program, options
        self.strategy = Strategy(program, options)
        self._blueprints: dict[tuple[bool, bool], Blueprint] = {}
        self._libraries: dict[Blueprint, Library] = {}
        self._solvers: dict[str, Solver] = {}

    def blueprint(self, real_time: bool = False, exact: bool | None = None) -> Blueprint:
        variant = self.strategy.exact if exact is None else exact, real_time
        if variant not in self._blueprints:
            self._blueprints[variant] = Blueprint(self.program, self.strategy.options(*variant))
        return self._blueprints[variant]

    def _library(self, blueprint: Blueprint) -> Library:
        if blueprint not in self._libraries:
            self._libraries[blueprint] = Library(blueprint.library(), blueprint.installation.load())
        return self._libraries[blueprint]

    def _make(
        self, kind: type[Instance], blueprint: Blueprint, values: np.ndarray, retry: dict[str, Any] | None
    ) -> Instance:
        settings = self.settings(blueprint, values, retry)
        facts = self._facts(blueprint, settings.get("qp_cond_block_size", []), retry or {})
        return kind(self._library(blueprint), self.program, settings, facts)

    def settings(self, blueprint: Blueprint, values: np.ndarray, retry: dict[str, Any] | None = None) -> dict[str, Any]:
        blocks = self.strategy.condensing(blueprint.phases, values, automatic=retry is None)
        return {**self.strategy.settings(blocks), **(retry or {})}

    def variant_that_solves(self, values: np.ndarray) -> tuple[bool, dict[str, Any] | None]:
        """Whether the Hessian is exact, and the retry; the first attempt's if none succeeds."""
        solved = solve(self, values).status is Status.SUCCESS
        return self._last_variant if solved else (self.strategy.exact, None)

    def _facts(self, blueprint: Blueprint, blocks: list[int], retry: dict[str, Any]) -> dict[str, Any]:
        options, phases = {**blueprint.options, **retry}, blueprint.phases
        facts = {
            "solver": self.name,
            "hessian": "exact" if options["hessian_approx"] == "EXACT" else "gauss-newton",
            "gauss_newton_blocked_by": self.strategy.blockers,
            "N_list": [phase.count for phase in phases],
            "cost_type": ["LINEAR_LS" if phase.path.is_linear_least_squares else "EXTERNAL" for phase in phases],
            "integrator_type": [native.integrator if native else "DISCRETE" for native in blueprint.natives],
            "qp_solver": options.get("qp_solver", "PARTIAL_CONDENSING_HPIPM"),
            "qp_solver_cond_block_size": blocks,
            "hpipm_mode": options.get("hpipm_mode", "BALANCE"),
            "qp_solver_warm_start": options.get("qp_solver_warm_start", 0),
            "globalization": options.get("globalization", "FIXED_STEP"),
            "regularize_method": options.get("regularize_method", "NO_REGULARIZE"),
            "levenberg_marquardt": options.get("levenberg_marquardt", 0.0),
        }
        loosest = max(options.get(f"nlp_solver_tol_{kind}", 0) for kind in ("eq", "ineq"))
        return {**facts, "feasibility_tolerance": 10 * loosest} if loosest > 1e-6 else facts

    def run(self, values: np.ndarray, start: np.ndarray, exact: bool, retry: dict[str, Any] | None = None) -> Result:
        self._last_variant = exact, retry
        variant = repr(self._last_variant)
        if variant not in self._solvers:
            self._solvers[variant] = self._make(Solver, self.blueprint(exact=exact), values, retry)
        result = self._solvers[variant].solve(values, start, self.strategy.polish)
        if self.options.print_time:
            print(f"acados: {result.stats['iter_count']} iterations in {1e3 * result.stats['time_total']:.3f} ms")
        return result

    def attempts(
        self, values: np.ndarray, start: np.ndarray, callback: Callback | None, in_loop: bool = False
    ) -> Iterator[Result]:
        if callback:
            raise UnsupportedError('acados iterates in C, so it cannot call a callback. Remove it, or use "ipopt".')
        strategy = self.strategy
        first = self.run(values, start, strategy.exact)
        yield first
        if first.status is Status.ITERATION_LIMIT and self.options.mention("nlp_solver_max_iter"):
            return
        for retry in strategy.retries(strategy.exact):
            yield self.run(values, start, strategy.exact, retry)
        if strategy.may_change_hessian and not (strategy.exact or in_loop):
            for retry in strategy.retries(True):
                yield self.run(values, start, True, retry)

    def function(self, values: np.ndarray) -> ca.Function:
        blueprint = self.blueprint()
        library = self._library(blueprint)
        if library.path not in _EXTERNALS:
            settings = packed(self.settings(blueprint, values))
            library.calls.mocp_external_configure(settings, len(settings))
            _EXTERNALS[library.path] = [library, settings]
        given, start = MX.sym("values", self.program.value_count), MX.sym("start", self.program.chain.size)
        external = ca.external("mocp_external", str(library.path))
        return ca.Function("solve", [given, start], external(given, start, int(self.strategy.polish)))

    def stepper(self, loop: Loop, values: np.ndarray) -> Stepper:
        stepper = self._make(AcadosStepper, self.blueprint(loop.real_time), values, None)
        stepper.close_loop(loop, values)
        return stepper
