"""Bring a mass from rest at -1 to rest at 0 in the least time: push, then brake. The optimum is 1 s + 1 s."""

import casadi as ca
from figures import save

import rockit_mocp as rm


def minimum_time():
    model = rm.Stage()
    x, force = model.state(2, name="x"), model.control(name="force")
    model.set_der(x, ca.vertcat(x[1], force))
    model.method(rm.MultipleShooting(N=5))

    ocp = rm.Ocp()
    push = ocp.phase(model, T=rm.FreeTime(0.5), name="push")
    brake = ocp.phase(model, T=rm.FreeTime(3), name="brake")
    push.subject_to(0.5 <= (force <= 1))
    brake.subject_to(-1 <= (force <= -0.5))
    ocp.subject_to(push.at_t0(x) == [-1, 0])
    ocp.subject_to(brake.at_tf(x) == 0)
    ocp.add_objective(brake.tf)
    return ocp, push, brake


if __name__ == "__main__":
    ocp, push, brake = minimum_time()
    ocp.solver("acados")
    sol = ocp.solve()
    print(f"push for {sol.value(push.T):.6f} s, brake for {sol.value(brake.T):.6f} s")
    print(ocp.compare())
    save(sol.plot(), "minimum_time")
