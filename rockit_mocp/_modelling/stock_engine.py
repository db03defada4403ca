"""Solving a problem without chain form, through rockit's own transcription."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import casadi as ca
from casadi import MX

from .._backends.nlp.backend import status_of
from .._backends.nlp.options import NlpOptions
from .._errors import Error, ModelError, SolverError, UnsupportedError
from .._problem.status import Status
from .._solution.stock_solution import StockSolution
from .internals.twin import Twin
from .internals.view import View
from .reader import stage_names


@contextlib.contextmanager
def _typed_errors() -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except Exception as error:
        raise ModelError(f"rockit's own transcription refuses the problem: {error}") from error


class StockEngine:
    def __init__(self, root: Any, solver: str, options: Mapping[str, Any]) -> None:
        self._root, self._solver, self._options = root, solver, NlpOptions(solver, options)
        self._twin = Twin(root)
        self._twin.root.solver(solver, self._options.for_rockit())

    def refuse_own_syntax(self, obstacle: str) -> None:
        for stage in self._root.iter_stages(include_self=True):
            view, notes = View(stage), View(stage).notes
            used = [("phase()", notes["origin"])] * notes["is_phase"]
            used += [("transition()", transition._origin) for transition in notes["transitions"]]
            used += [(stated["kind"], stated["origin"]) for stated in notes["parametrizations"]]
            used += [("l1 or l2", own.origin) for own in view.constraints() if not (MX(own.l1) + MX(own.l2)).is_zero()]
            for construct, line in used:
                raise UnsupportedError(
                    f"{obstacle} As it is, only rockit's own transcription can state it, which does not know "
                    f"{construct} ({line})."
                )

    def stage(self, stage: Any) -> Any:
        """The twin of one of the user's stages, transcribed."""
        if not any(stage is own for own in self._root.iter_stages(include_self=True)):
            raise ModelError("That is no stage of the problem as it was solved. Pass what ocp.stage() returned.")
        with _typed_errors():
            twin = self._twin.of(stage)
            _ = self._twin.opti
        return twin

    def solve(
        self, name: str, options: Mapping[str, Any], start: Any, callback: Callable[[int, Any], object] | None
    ) -> tuple[StockSolution, Exception | None]:
        self.stage(self._root)
        opti = self._twin.opti
        if start is not None and getattr(start, "_opti_size", None) != opti.nx:
            raise ModelError("start must be a solution of this Ocp, found since its last edit.")
        guess = opti.value(opti.x, opti.initial()) if opti.nx else []
        if callback:
            opti.callback(lambda iteration: callback(iteration, self._solution(Status.ITERATION_LIMIT, {})))
        try:
            if start is not None:
                opti.set_initial(opti.x, start.gist[: opti.nx])
            opti.solve()
        except RuntimeError as error:
            if "return_success" not in str(error) and "nlpsol process failed" not in str(error):
                raise ModelError(f"rockit's own transcription refuses the problem: {error}") from error
        finally:
            if start is not None:
                opti.set_initial(opti.x, guess)
        status = status_of(opti.stats())
        solution = self._solution(status, {**opti.stats(), "solver": name, "hessian": "exact"})
        failure = SolverError(f"{name} found no solution: {status.value}.", status, solution)
        return solution, None if status is Status.SUCCESS else failure

    def _solution(self, status: Status, stats: dict[str, Any]) -> StockSolution:
        opti = self._twin.opti
        gist = ca.DM(opti.debug.value(self.gist)).full().ravel()
        bounds = ca.Function("bounds", [self.gist], [opti.f, ca.vertcat(0, opti.lbg - opti.g, opti.g - opti.ubg)])
        objective, excess = bounds(gist)
        stats = {**stats, "objective": float(objective), "violation": float(ca.mmax(excess)) if opti.ng else math.nan}
        names = stage_names(self._root)
        stages = {names[id(stage)]: stage for stage in self._root.iter_stages(include_self=True)}
        return StockSolution(self, self._root, stages, gist, opti.nx, status, stats)

    def to_function(self, solver: tuple[str, Mapping[str, Any]], name: str, args: Any, results: Any, *more: Any) -> Any:
        root = self.stage(self._root)
        self._twin.opti.solver(self._solver, {"error_on_fail": True, **self._options.for_rockit()})
        with _typed_errors():
            function = root.to_function(name, args, results, *more)
        self._twin.opti.solver(self._solver, self._options.for_rockit())
        return function

    def _forward(self, stage: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        twin = self.stage(stage)
        with _typed_errors():
            return getattr(twin, method)(*args, **kwargs)

    def sample(self, stage: Any, expression: Any, grid: str, **options: Any) -> tuple[MX, MX]:
        return self._forward(stage, "sample", expression, grid, **options)

    def value(self, stage: Any, expression: Any) -> MX:
        return self._forward(stage, "value", expression)

    def sampler(self, stage: Any, *arguments: Any) -> Any:
        return self._forward(stage, "sampler", *arguments)

    def initial_value(self, stage: Any, expression: Any) -> Any:
        return self._forward(stage, "initial_value", expression)

    def discrete_system(self, stage: Any) -> ca.Function:
        with _typed_errors():
            return self._twin.discrete_system(stage)

    def inspect(self, method: str, *args: Any) -> Any:
        self.refuse_own_syntax(f"{method}() shows rockit's transcription of the problem.")
        return self._forward(self._root, method, *args)

    @property
    def gist(self) -> MX:
        return self.stage(self._root).gist

    @property
    def variables(self) -> MX:
        self.stage(self._root)
        return self._twin.opti.x
