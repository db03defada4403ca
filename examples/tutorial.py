"""A double integrator near the start, a cheaper model for the far horizon, and three solvers that agree."""

from pathlib import Path

import casadi as ca

import rockit_mocp as rm


def tutorial(switch_time=0.4, fine_intervals=10, coarse_intervals=15):
    """The problem, and the parameter that holds its initial position and speed."""
    ocp = rm.Ocp()
    x0 = ocp.parameter(2, name="x0")
    ocp.set_value(x0, [2, 0])

    fine = ocp.phase(T=switch_time, name="fine")
    p, s, a = fine.state(name="p"), fine.state(name="s"), fine.control(name="a")
    fine.set_der(p, s)
    fine.set_der(s, a)
    fine.add_objective(fine.integral(p**2 + 0.1 * s**2 + 1e-3 * a**2, grid="control"))
    fine.subject_to(-50 <= (a <= 50))
    fine.subject_to(fine.at_t0(ca.vertcat(p, s)) == x0)
    fine.method(rm.MultipleShooting(N=fine_intervals))

    coarse = ocp.phase(T=1 - switch_time, name="coarse")
    q, v = coarse.state(name="q"), coarse.control(name="v")
    coarse.set_der(q, v)
    coarse.add_objective(coarse.integral(q**2 + 0.1 * v**2, grid="control") + coarse.at_tf(10 * q**2))
    coarse.subject_to(-5 <= (v <= 5))
    coarse.method(rm.MultipleShooting(N=coarse_intervals))

    switch = ocp.transition(fine, coarse)
    switch.set_next(q, p)
    switch.add_objective(p**2 + 0.01 * s**2)
    return ocp, x0


if __name__ == "__main__":
    ocp, _ = tutorial()
    ocp.solver("acados")
    sol = ocp.solve()
    print(f"objective {sol.objective:.7f}\n")
    print(ocp.compare())

    Path("figures").mkdir(exist_ok=True)
    sol.plot().savefig("figures/tutorial.png")
    print("\nThe plot is in figures/tutorial.png")
