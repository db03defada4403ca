"""The paper's second experiment (Table 2): a swing-up by real-time iterations, with barriers on the far horizon."""

import matplotlib.pyplot as plt
import numpy as np
from cart_pole import cart_pole
from figures import save

import rockit_mocp as rm

Q, R = np.diag([0.1, 1, 0.1, 0.002]), 5e-4
START, SAMPLING = [0, np.pi, 0, 0], 0.01
# (intervals, exact ones): the cost of a hand-written acados controller; then from the paper the suboptimality in %,
# and the longest preparation and feedback in ms, on its authors' computer.
TABLE = {
    (100, 100): (4.79267, 0.00, 0.23, 2.87),
    (100, 50): (5.03957, 5.15, 0.25, 1.15),
    (100, 20): (5.37969, 12.25, 0.24, 0.44),
    (100, 10): (5.58882, 16.61, 0.25, 0.36),
    (100, 5): (5.81100, 21.25, 0.23, 0.32),
    (50, 50): (52.2607, 990.43, 0.10, 2.17),
}


def problem(intervals, exact):
    """The Ocp and its initial-state parameter."""
    model, x, force = cart_pole()
    model.add_objective(model.integral((x.T @ Q @ x + R * force**2) / 2, grid="control"))
    model.subject_to(-12 <= (force <= 12))

    ocp = rm.Ocp()
    head = tail = ocp.phase(model, T=exact * SAMPLING, name="exact")
    head.method(rm.MultipleShooting(N=exact))
    if exact < intervals:
        tail = ocp.phase(model, T=(intervals - exact) * SAMPLING, name="tightened")
        tail.method(rm.MultipleShooting(N=intervals - exact))
        tail.tighten(5)
    tail.add_objective(tail.at_tf(x.T @ Q @ x / 2))
    x0 = ocp.parameter(4, name="x0")
    ocp.set_value(x0, START)
    ocp.subject_to(head.at_t0(x) == x0)
    ocp.solver("acados")
    return ocp, x0


def closed_loop(intervals, exact):
    ocp, x0 = problem(intervals, exact)
    return rm.simulate(ocp.controller(x0, rti=True), START, 5.0, name=f"N={intervals}, {exact} exact")


def plot_times(runs):
    figure, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    for axis, half in zip(axes, ("preparation", "feedback"), strict=True):
        for run in runs:
            axis.plot(run.t[:-1], 1e3 * run.timings[f"time_{half}"], label=run.name, linewidth=0.8)
        axis.set(ylabel=f"{half}, ms", yscale="log")
    axes[1].set_xlabel("time")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


if __name__ == "__main__":
    runs = {}
    print("N, exact       cost  expected  subopt. %  paper %   max preparation, feedback in ms (paper)")
    for size, (expected, published, *published_times) in TABLE.items():
        run = runs[size] = closed_loop(*size)
        excess = 100 * (run.cost / runs[100, 100].cost - 1)
        times = [1e3 * run.timings[f"time_{half}"].max() for half in ("preparation", "feedback")]
        print(f"{size!s:10}{run.cost:9.5f}{expected:10.5f}{excess:11.2f}{published:9.2f}", end="   ")
        print("{:.2f}, {:.2f} ({:.2f}, {:.2f})".format(*times, *published_times))
    save(runs[100, 100].plot(runs[100, 20], runs[100, 5], runs[50, 50]), "table2_closed_loop")
    save(plot_times(runs.values()), "table2_times")
