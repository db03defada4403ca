"""Running a CasADi solver on the transcription."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np
from casadi import MX

from ..._errors import ModelError, UnsupportedError
from ..._problem.status import Status
from ..._problem.symbolic import bound
from ..interface import Backend, Callback, Loop, Program, Result, Stepper
from .guard import NOT_FINITE, guarded, unsteered_growth
from .options import NlpOptions
from .stepper import NlpStepper
from .transcription import Transcription, transcribe

_STATUSES = {
    "Maximum_Iterations_Exceeded": Status.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Status.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Status.TIME_LIMIT,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,
    "Not_Enough_Degrees_Of_Freedom": Status.INFEASIBLE,
    "Diverging_Iterates": Status.DIVERGED,
    "Invalid_Number_Detected": Status.NOT_A_NUMBER,
}
_FATROP_ITERATIONS = 1000
_RETRIES: dict[str, list[dict[str, Any]]] = {
    "fatrop": [{"tol": 1e-6}, {"tol": 1e-6, "mu_init": 1e-3}, {"tol": 1e-6, "mu_init": 10.0}],
    "ipopt": [{"mu_strategy": "adaptive"}],
}


def status_of(stats: dict[str, Any], limit: int = _FATROP_ITERATIONS) -> Status:
    if stats.get("success"):
        return Status.SUCCESS
    reported = stats.get("return_status")
    if reported in _STATUSES:
        return _STATUSES[reported]
    return Status.ITERATION_LIMIT if stats.get("iter_count", 0) >= limit else Status.STALLED


def _reason(error: RuntimeError) -> str:
    return str(error).splitlines()[-1].rpartition(": ")[2]


class NlpBackend(Backend):
    def __init__(self, program: Program, options: NlpOptions) -> None:
        self.name = options.solver
        self.program = program
        self._options = options
        self._observer: _Observer | None = None
        self._retries: dict[str, NlpBackend] = {}

    @functools.cached_property
    def _transcription(self) -> Transcription:
        return transcribe(self.program.chain, self.program.value_count)

    @functools.cached_property
    def _growth(self) -> ca.Function | None:
        return unsteered_growth(self.program.chain, self.program.value_count) if self.name == "fatrop" else None

    def _nlpsol(self, **extra: Any) -> ca.Function:
        transcription = self._transcription
        options = {"expand": transcription.expand, **self._options.for_chain(), **extra}
        if self.name == "fatrop":
            options.update(transcription.structure)
        try:
            solver = ca.nlpsol("solver", self.name, transcription.nlp, options)
            if self.name == "fatrop":
                growth, own = self._growth, transcription.iterate.tolist()
                options["cache"] = guarded(solver, (lambda x, p: growth(x[own], p)) if growth else None)
                solver = ca.nlpsol("solver", self.name, transcription.nlp, options)
            return solver
        except RuntimeError as error:
            raise ModelError(
                f"{self.name} refuses the problem or its options: {str(error).splitlines()[-1]}"
            ) from error

    @functools.cached_property
    def _solver(self) -> _Call:
        return _Call(self._on_chain(self._nlpsol()))

    def _observed_solver(self, callback: Callback) -> _Call:
        if self.name == "fatrop":
            raise UnsupportedError('fatrop does not report its iterates, so it cannot call a callback. Use "ipopt".')
        if self._observer is None:
            self._observer = _Observer(self._transcription)
            self._observed = _Call(self._on_chain(self._nlpsol(iteration_callback=self._observer)))
        self._observer.watch(callback)
        return self._observed

    def attempts(
        self, values: np.ndarray, start: np.ndarray, callback: Callback | None, in_loop: bool = False
    ) -> Iterator[Result]:
        first = self.run(values, start, callback)
        yield first
        if first.status in (Status.STALLED, Status.INFEASIBLE) and not (callback or first.detail):
            for retry in _RETRIES.get(self.name, ()):
                if not any(name.startswith(tuple(retry)) for name in self._options.own):
                    yield self._retry(retry).run(values, start)

    def _retry(self, options: dict[str, Any]) -> NlpBackend:
        if repr(options) not in self._retries:
            self._retries[repr(options)] = NlpBackend(self.program, self._options.with_own(options))
        return self._retries[repr(options)]

    def run(self, values: np.ndarray, start: np.ndarray, callback: Callback | None = None) -> Result:
        call = self._observed_solver(callback) if callback else self._solver
        try:
            iterate, is_finite, reported = call(values, start)
        except RuntimeError as error:
            return Result(start, values, Status.STALLED, {"solver": self.name}, _reason(error))
        if self._observer and self._observer.error:
            raise self._observer.error
        stats = {**reported, "solver": self.name, "hessian": "exact"}
        stats["time_total"] = stats.get("t_wall_total", 0.0)
        own = self._options.own
        if loosened := [
            own[name] for name in own if "tol" in name and isinstance(own[name], float) and own[name] > 1e-6
        ]:
            stats["feasibility_tolerance"] = 100 * max(loosened)
        status = status_of(stats, own.get("max_iter", _FATROP_ITERATIONS))
        return Result(iterate, values, status if is_finite else Status.NOT_A_NUMBER, stats)

    def function(self, values: np.ndarray) -> ca.Function:
        # nlpsol has no output for failure, so it raises instead.
        return self._on_chain(self._nlpsol(error_on_fail=self._options.general.get("error_on_fail", True)))

    def _on_chain(self, solver: ca.Function) -> ca.Function:
        transcription, program = self._transcription, self.program
        given, start = MX.sym("values", program.value_count), MX.sym("start", program.chain.size)
        guess = MX.zeros(transcription.nlp["x"].numel())
        guess[transcription.iterate.tolist()] = start
        if self._growth:
            complaint = 'the model is too unstable at the guess for fatrop to find its initial state; use "ipopt"'
            guess = guess.attachAssert(ca.logic_not(self._growth(start, given)), complaint)
        lbx, ubx, lbg, ubg = transcription.bounds(given)
        found = solver(x0=guess, p=given, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        failed = ca.logic_not(ca.norm_1(ca.vertcat(found["f"], found["g"], found["x"])) < NOT_FINITE)
        return ca.Function("solve", [given, start], [found["x"][transcription.iterate.tolist()], failed])

    def stepper(self, loop: Loop, values: np.ndarray) -> Stepper:
        if loop.real_time:
            raise UnsupportedError(f'rti=True needs "acados"; {self.name} always iterates to convergence.')
        _ = self._solver
        return NlpStepper(self.program, self.run, loop, values)


class _Call:
    """A solve on arrays of its own, which saves converting them in every call."""

    def __init__(self, function: ca.Function) -> None:
        self._inputs = [np.zeros(function.nnz_in(index)) for index in range(2)]
        self._outputs = [np.zeros(function.nnz_out(index)) for index in range(2)]
        self._buffer, self._run = bound(function, self._inputs, self._outputs)

    def __call__(self, values: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool, dict[str, Any]]:
        self._inputs[0][:], self._inputs[1][:] = values, start
        self._run()
        return self._outputs[0].copy(), not self._outputs[1][0], self._buffer.stats()


class _Observer(ca.Callback):
    def __init__(self, transcription: Transcription) -> None:
        super().__init__()
        self._transcription = transcription
        self.error: BaseException | None = None
        self.construct("observer", {})

    def watch(self, callback: Callback) -> None:
        self._callback, self._iteration, self.error = callback, 0, None

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        name = ca.nlpsol_out(index).removeprefix("lam_")
        return ca.Sparsity.dense(self._transcription.nlp[name].numel())

    def eval(self, arguments: list[ca.DM]) -> list[int]:
        try:
            self._callback(self._iteration, arguments[0].full().ravel()[self._transcription.iterate])
        except BaseException as error:
            # Raised again once the solver has stopped, with its own type.
            self.error = error
        self._iteration += 1
        return [int(self.error is not None)]
