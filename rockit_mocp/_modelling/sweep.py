"""Many cases, side by side."""

from __future__ import annotations

import concurrent.futures as futures
import queue
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import loky
from tqdm import tqdm

from .._backends.acados.toolchain.compiler import usable_cores
from .._errors import ModelError, SolverError
from .._problem.shapes import whole_number
from .shipping import Shipment, run_case

_IDLE_SECONDS = 60
# One pool for each worker, so that a worker that dies takes only its own case with it.
_IDLE_WORKERS: queue.LifoQueue[Any] = queue.LifoQueue()
Outcome = tuple[int, Any]


def sweep(
    function: Callable[[Any], Any],
    cases: Iterable[Any],
    executor: Any = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
) -> list[Any]:
    """`[function(case) for case in cases]`, in other processes. A case that fails gives its exception instead.

    The function may use problems and controllers made outside it. Each case finds them with the values, guesses
    and solver that they had at this call, and controllers freshly reset.

    Args:
        function: Of one case. It may return numbers, runs, solutions, or containers of them.
        cases: Initial states, parameter values, controller variants, or anything else.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. By default, processes on this machine.
        workers: How many of those processes; by default one for each core.
        progress: Whether to show a progress bar; by default only on a terminal.
    """
    if not callable(function) or not isinstance(cases, Iterable):
        raise ModelError("sweep needs a function of one case, then the cases as a list.")
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    if executor is not None and (not hasattr(executor, "submit") or workers is not None):
        raise ModelError(
            "executor must be a concurrent.futures.Executor or a Dask Client, and it comes without workers."
        )
    count = usable_cores() if workers is None else whole_number(workers, "workers", 1, 1024)
    listed = list(cases)
    shipment = Shipment(function, listed)
    results: list[Any] = [None] * len(listed)
    indices = list(range(len(listed)))
    outcomes = _locally(shipment, indices, count) if executor is None else _on(executor, shipment, indices, count)
    bar = tqdm(
        outcomes, total=len(listed), unit="case", disable=None if progress is None else not progress, leave=False
    )
    for index, outcome in bar:
        try:
            results[index] = outcome if isinstance(outcome, Exception) else shipment.receive(outcome)
        except Exception as error:
            results[index] = error
    return results


def _submit(executor: Any, shipment: Shipment, index: int) -> Any:
    return executor.submit(run_case, shipment.name, shipment.payload, index, shipment.cases[index])


def _lost(index: int, error: Exception) -> SolverError:
    failure = SolverError(
        f"The worker of case {index} was lost ({type(error).__name__}). Run that case alone to see why."
    )
    failure.__cause__ = error
    return failure


def _on(executor: Any, shipment: Shipment, indices: list[int], count: int) -> Iterator[Outcome]:
    pending, unfinished = {}, []
    try:
        for index in indices:
            try:
                pending[_submit(executor, shipment, index)] = index
            except futures.BrokenExecutor:
                unfinished.append(index)
            except RuntimeError as error:
                raise ModelError(f"The executor takes no work: {error}. Pass one that is running.") from error
        for future in futures.as_completed(pending):
            try:
                yield pending[future], future.result()
            except futures.BrokenExecutor:
                unfinished.append(pending[future])
            except Exception as error:
                yield pending[future], _lost(pending[future], error)
    finally:
        for future in pending:
            future.cancel()
    if unfinished:
        warnings.warn(f"The executor broke, so {len(unfinished)} cases run on local processes.", stacklevel=2)
        yield from _locally(shipment, sorted(unfinished), count)


def _locally(shipment: Shipment, indices: list[int], count: int) -> Iterator[Outcome]:
    def run(index: int) -> Outcome:
        try:
            worker = _IDLE_WORKERS.get_nowait()
        except queue.Empty:
            worker = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
        try:
            reply = _submit(worker, shipment, index).result()
        except futures.BrokenExecutor as error:
            worker.shutdown(wait=False, kill_workers=True)
            return index, _lost(index, error)
        except (Exception, SystemExit) as error:
            reply = error if isinstance(error, Exception) else _lost(index, RuntimeError(error))
        _IDLE_WORKERS.put(worker)
        return index, reply

    threads = futures.ThreadPoolExecutor(count)
    try:
        yield from (
            future.result() for future in futures.as_completed([threads.submit(run, index) for index in indices])
        )
    finally:
        threads.shutdown(cancel_futures=True)
