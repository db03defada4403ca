"""How fast must a ball be thrown to rise to a given height after two bounces? Three phases of free duration."""

import casadi as ca
from figures import save

import rockit_mocp as rm


def bouncing_ball(restitution=0.8, apex=1.0):
    flight = rm.Stage()
    height, speed = flight.state(name="height"), flight.state(name="speed")
    flight.set_der(ca.vertcat(height, speed), ca.vertcat(speed, -9.81))
    flight.set_initial(height, apex)
    flight.subject_to(flight.T >= 0.1)
    flight.method(rm.MultipleShooting(N=4))

    ocp = rm.Ocp()
    flights = [ocp.phase(flight, T=rm.FreeTime(1), name=f"flight {number}") for number in (1, 2, 3)]
    for before, after in zip(flights, flights[1:], strict=False):
        bounce = ocp.transition(before, after)
        bounce.subject_to(height == 0)
        bounce.set_next(speed, -restitution * speed)
    ocp.subject_to(flights[0].at_t0(height) == 0)
    ocp.subject_to(flights[-1].at_tf(ca.vertcat(height, speed)) == [apex, 0])
    return ocp, flights, speed


if __name__ == "__main__":
    ocp, flights, speed = bouncing_ball()
    ocp.solver("acados")
    sol = ocp.solve()
    print(f"throw at {sol.value(flights[0].at_t0(speed)):.4f} m/s; the apex comes after {sol.value(ocp.tf):.4f} s")
    save(sol.plot(), "bouncing_ball")
