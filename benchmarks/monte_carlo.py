"""200 closed loops, one after the other and through `rm.sweep`."""

import time

import numpy as np
import parametrizations
from measuring import table

import rockit_mocp as rm


def monte_carlo():
    ocp, x0, *_ = parametrizations.problem()
    controller = ocp.controller(x0)
    starts = np.random.default_rng(0).uniform(-0.4, 0.4, (200, 4))

    def cost(start):
        return rm.simulate(controller, start, 4, progress=False).cost

    began = time.perf_counter()
    serial = [cost(start) for start in starts]
    halfway = time.perf_counter()
    parallel = rm.sweep(cost, starts, workers=2)
    times = halfway - began, time.perf_counter() - halfway
    if parallel != serial:
        raise SystemExit("The sweep's results differ from the serial ones.")
    row = [*(f"{seconds:.1f}" for seconds in times), f"{times[0] / times[1]:.2f}"]
    table("Monte Carlo of 200 closed loops", ["serial, s", "two workers, with their start, s", "speed-up"], [row])
