"""What a controller takes from the first node."""

from __future__ import annotations

from casadi import SX

from .chain import Chain
from .model import Data
from .symbolic import stack


def first_control(chain: Chain) -> tuple[SX, SX, Data]:
    """The user's controls at the first node, the length of the first interval, and the data that both read."""
    interval = chain.layouts[0].interval
    phase = interval.phase
    control, length = interval.at(interval.steps[0], [phase.inputs, phase.length])
    data = phase.data.at(phase.first).joined(chain.problem.parameters).read_by([control, length])
    return stack([control]), stack([length]), data
