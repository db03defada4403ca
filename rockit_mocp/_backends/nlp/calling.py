"""Calling a CasADi solver, and hearing from it while it iterates."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._problem.symbolic import bound
from ..interface import Callback
from .transcription import Transcription


class Memory(NamedTuple):
    """What a solve leaves for the next one."""

    primal_dual: np.ndarray
    objective: float


class Call:
    """A solve on arrays of its own, which saves converting them in every call."""

    def __init__(self, function: ca.Function) -> None:
        self._inputs = [np.zeros(function.nnz_in(index)) for index in range(function.n_in())]
        self._outputs = [np.zeros(function.nnz_out(index)) for index in range(function.n_out())]
        self._buffer, self._run = bound(function, self._inputs, self._outputs)

    def __call__(
        self, values: np.ndarray, start: np.ndarray, memory: Memory | None
    ) -> tuple[np.ndarray, int, Memory, dict[str, Any]]:
        """The iterate, a code that is zero if all went well, the memory and CasADi's statistics."""
        for own, given in zip(self._inputs, (values, start, memory.primal_dual if memory else 0), strict=True):
            own[:] = given
        self._run()
        iterate, failed, primal_dual, objective = (output.copy() for output in self._outputs)
        return iterate, int(failed[0]), Memory(primal_dual, float(objective[0])), self._buffer.stats()


class Observer(ca.Callback):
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
