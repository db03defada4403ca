"""What solutions and controllers need to know of the model that they came from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from casadi import MX

from .._backends.interface import Program
from .readback import Readback


@dataclass(frozen=True, eq=False)
class Signal:
    """A state, control or algebraic variable of the user's."""

    name: str
    kind: str
    symbol: MX
    phases: tuple[int, ...]


class Source(Protocol):
    program: Program
    readback: Readback
    signals: list[Signal]

    def stage_of(self, phase: int) -> Any: ...

    def check_stage(self, stage: Any) -> None: ...

    def sample(self, stage: Any, expression: Any, grid: str, refine: int | None = None) -> tuple[MX, MX]:
        """Times and values, as expressions of `readback.gist`."""

    def value(self, stage: Any, expression: Any) -> MX: ...

    def sampler(self, stage: Any, *arguments: Any) -> Any: ...

    def assign(self, values: np.ndarray, parameter: Any, value: Any, stage: Any = None) -> np.ndarray:
        """Write a parameter's value, and return the slots that it took."""
