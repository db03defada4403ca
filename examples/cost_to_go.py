"""How well does the cheap far-horizon model approximate the cost to go, for several switching times?"""

import matplotlib.pyplot as plt
import numpy as np
from figures import save
from tutorial import tutorial

import rockit_mocp as rm

INTERVALS = 25


def double_integrator_alone():
    ocp = rm.Ocp(T=1)
    x0, x, a = ocp.parameter(2), ocp.state(2), ocp.control()
    ocp.set_der(x, [x[1], a])
    ocp.add_objective(ocp.integral(x[0] ** 2 + 0.1 * x[1] ** 2 + 1e-3 * a**2, grid="control"))
    ocp.add_objective(ocp.at_tf(10 * x.T @ x))
    ocp.subject_to(-50 <= (a <= 50))
    ocp.subject_to(ocp.at_t0(x) == x0)
    ocp.method(rm.MultipleShooting(N=INTERVALS))
    return ocp, x0


def cost_to_go(ocp, x0, positions):
    ocp.solver("acados")
    costs = []
    for position in positions:
        ocp.set_value(x0, [position, 0])
        costs.append(ocp.solve().objective)
    return costs


if __name__ == "__main__":
    positions = np.linspace(0, 3, 31)
    figure, axis = plt.subplots(layout="constrained")
    axis.plot(positions, cost_to_go(*double_integrator_alone(), positions), "k--", label="double integrator alone")
    for fine in (2, 5, 10, 20):
        problem = tutorial(fine / INTERVALS, fine, INTERVALS - fine)
        axis.plot(positions, cost_to_go(*problem, positions), label=f"switch at t = {fine / INTERVALS:g}")
    axis.set(xlabel="initial position", ylabel="optimal objective")
    axis.legend()
    save(figure, "cost_to_go")
