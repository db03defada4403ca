"""The paper's first experiment (Table 1): control parametrizations on the far horizon of a cart-pole."""

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
from cart_pole import cart_pole
from figures import save

import rockit_mocp as rm

Q, R = np.diag([100, 1000, 0.01, 0.01]), 0.2
START, SAMPLING, HORIZON = [0, np.pi / 5, 0, 0], 0.02, 4.0


def grid_b(intervals):
    return [(SAMPLING, 1), (HORIZON - SAMPLING, intervals - 1)]


GRID_A = [(SAMPLING, 1), (0.3 - SAMPLING, 4), (HORIZON - 0.3, 5)]
# Name: the arguments of `problem`, the cost of a hand-written acados controller, the paper's suboptimality in %.
TABLE = {
    "IDEAL": ({"grid": grid_b(200)}, 690.753, 0.00),
    "REF": ({"grid": grid_b(20)}, 716.467, 3.72),
    "REF-N10": ({"grid": grid_b(10)}, 2538.6, 267.57),
    "PW-LIN-B": ({"grid": grid_b(10), "polynomial": (1, 2)}, 784.230, 13.54),
    "PW-CUBIC-B": ({"grid": grid_b(10), "polynomial": (3, 10)}, 784.579, 13.59),
    "LQR-CLC": ({"law": "ignore"}, 714.360, 3.41),
    "CLC-SQB": ({"law": "squash"}, 726.265, 5.13),
    "PW-CONST-A": ({}, 694.113, 0.49),
    "PW-LIN-A": ({"polynomial": (1, 2)}, 693.537, 0.40),
    "PW-QUAD-1": ({"polynomial": (2, 4)}, 691.152, 0.06),
    "PW-QUAD-2": ({"polynomial": (2, 10)}, 691.771, 0.15),
    "PW-CUBIC-1": ({"polynomial": (3, 4)}, 691.266, 0.07),
    "PW-CUBIC-2": ({"polynomial": (3, 6)}, 690.937, 0.03),
    "PW-CUBIC-3": ({"polynomial": (3, 10)}, 690.871, 0.02),
}


def problem(grid=GRID_A, polynomial=None, law=None):
    """The Ocp, its initial-state parameter, the state and the force."""
    model, x, force = cart_pole()
    off_track = 5e4 * (ca.fmax(x[0] - 1, 0) ** 2 + ca.fmax(-1 - x[0], 0) ** 2)
    model.add_objective(model.integral(x.T @ Q @ x + R * force**2 + off_track))
    model.subject_to(-40 <= (force <= 40))

    ocp = rm.Ocp()
    phases = [ocp.phase(model, T=duration) for duration, _ in grid]
    for phase, (_, intervals) in zip(phases, grid, strict=True):
        phase.method(rm.DirectCollocation(N=intervals, degree=4, scheme="radau"))
    x0 = ocp.parameter(4, name="x0")
    ocp.set_value(x0, START)
    ocp.subject_to(phases[0].at_t0(x) == x0)
    tail = phases[-1]
    tail.add_objective(tail.at_tf(x.T @ rm.lqr(model, Q, R, dt=SAMPLING).P @ x + off_track))

    if polynomial:
        for phase in phases[1:]:
            phase.polynomial_control(force, degree=polynomial[0], points=polynomial[1])
    if law == "ignore":
        tail.closed_loop(force, -rm.lqr(model, Q, R).K @ x, bounds="ignore")
    if law == "squash":
        interval_start = tail.parameter(grid="control")
        tail.set_value(interval_start, np.linspace(0, *grid[-1], endpoint=False))
        weight = 1e4 * 10 ** (tail.t - tail.t0 - interval_start)
        tail.closed_loop(force, -rm.lqr(model, Q, R).K @ x, bounds="squash", barrier=weight)
    ocp.set_initial(x, 0)
    ocp.solver("acados")
    return ocp, x0, x, force


def closed_loop(name):
    ocp, x0, _, _ = problem(**TABLE[name][0])
    return rm.simulate(ocp.controller(x0), START, 4.0, name=name)


def plot_first_problems(names, iteration_limits=(200,)):
    figure, axes = plt.subplots(2, sharex=True, figsize=(8, 5), layout="constrained")
    for name in names:
        ocp, _, x, force = problem(**TABLE[name][0])
        for limit in iteration_limits:
            ocp.solver("acados", {"nlp_solver_max_iter": limit})
            sol = ocp.solve_limited()
            label = name if len(iteration_limits) == 1 else f"{name}, iteration {sol.stats['iter_count']}"
            axes[0].plot(*sol.sample(x[1], refine=40), label=label)
            axes[1].plot(*sol.sample(force, refine=40))
    axes[0].set(ylabel="θ")
    axes[1].set(ylabel="F", xlabel="time")
    axes[0].legend()
    return figure


if __name__ == "__main__":
    runs = {}
    print(f"{'variant':12}{'cost':>10}{'expected':>10}{'subopt. %':>11}{'paper %':>9}{'max ms':>8}{'mean ms':>9}")
    for name, (_, expected, published) in TABLE.items():
        run = runs[name] = closed_loop(name)
        excess, times = 100 * (run.cost / runs["IDEAL"].cost - 1), 1e3 * run.timings["time_step"]
        print(f"{name:12}{run.cost:10.3f}{expected:10.3f}{excess:11.2f}{published:9.2f}", end="")
        print(f"{times.max():8.2f}{times.mean():9.2f}")
    shown = ("REF", "PW-LIN-B", "CLC-SQB", "PW-CUBIC-2")
    save(runs["IDEAL"].plot(*(runs[name] for name in shown)), "table1_closed_loop")
    save(rm.pareto(runs, reference=runs["IDEAL"]), "table1_pareto")
    save(plot_first_problems(["PW-CONST-A", "PW-LIN-A", "PW-CUBIC-1", "PW-CUBIC-3"]), "table1_polynomials")
    save(plot_first_problems(["CLC-SQB"], iteration_limits=(1, 2, 4, 200)), "table1_closed_loop_costing")
