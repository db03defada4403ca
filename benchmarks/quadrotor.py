"""A quadrotor of 12 states that flies to the origin with its speed and tilt bounded."""

import casadi as ca
import numpy as np

MASS, GRAVITY, ARM, DRAG, INERTIA = 1.0, 9.81, 0.2, 0.02, np.array([0.01, 0.01, 0.02])
HOVER, MOST_THRUST = MASS * GRAVITY / 4, 6.0
Q, R = np.diag([2, 2, 2, 1, 1, 1, 5, 5, 5, 1, 1, 1]), np.eye(4)
BOUNDED, LIMITS = [3, 4, 5, 6, 7], np.array([1.5, 1.5, 1.0, 0.4, 0.4])
INTERVALS, SAMPLING = 30, 0.05
START = np.array([3.0, -2, 1.5, 0, 0, 0, 0, 0, 0.8, 0, 0, 0])


def rates(x, extra_thrusts):
    """x is position, velocity, roll, pitch and yaw, and body rates."""
    (roll, pitch, yaw), spin, f = ca.vertsplit(x[6:9]), x[9:], HOVER + extra_thrusts
    sr, cr, sp, cp, sy, cy = (function(angle) for angle in (roll, pitch, yaw) for function in (ca.sin, ca.cos))
    up = ca.vertcat(cr * sp * cy + sr * sy, cr * sp * sy - sr * cy, cr * cp)
    turning = spin[1] * sr + spin[2] * cr
    torque = ca.vertcat(ARM * (f[1] - f[3]), ARM * (f[2] - f[0]), DRAG * (f[0] - f[1] + f[2] - f[3]))
    return ca.vertcat(
        x[3:6],
        up * ca.sum1(f) / MASS - [0, 0, GRAVITY],
        spin[0] + turning * sp / cp,
        spin[1] * cr - spin[2] * sr,
        turning / cp,
        (torque - ca.cross(spin, INERTIA * spin)) / INERTIA,
    )


def problem(api):
    ocp = api.Ocp(T=INTERVALS * SAMPLING)
    x, u, x0 = ocp.state(12), ocp.control(4), ocp.parameter(12)
    ocp.set_der(x, rates(x, u))
    ocp.add_objective(ocp.integral(x.T @ Q @ x + u.T @ R @ u, grid="control") + ocp.at_tf(x.T @ Q @ x))
    ocp.subject_to(-HOVER <= (u <= MOST_THRUST - HOVER), include_last=False)
    ocp.subject_to(-LIMITS <= (x[BOUNDED] <= LIMITS), include_first=False)
    ocp.subject_to(ocp.at_t0(x) == x0)
    ocp.set_value(x0, START)
    ocp.method(api.MultipleShooting(N=INTERVALS))
    return ocp, x0
