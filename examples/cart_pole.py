"""The cart-pole that two of the paper's experiments share."""

import casadi as ca

import rockit_mocp as rm

CART_MASS, POLE_MASS, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81


def cart_pole():
    """A template with the dynamics alone, its state (p, θ, s, ω) and its force."""
    model = rm.Stage()
    p, theta, s, omega = (model.state(name=name) for name in ("p", "θ", "s", "ω"))
    force = model.control(name="F")
    sin, cos = ca.sin(theta), ca.cos(theta)
    mass = CART_MASS + POLE_MASS - POLE_MASS * cos**2
    push = force - POLE_MASS * LENGTH * omega**2 * sin
    model.set_der(p, s)
    model.set_der(theta, omega)
    model.set_der(s, (push + POLE_MASS * GRAVITY * cos * sin) / mass)
    model.set_der(omega, (push * cos + (CART_MASS + POLE_MASS) * GRAVITY * sin) / (LENGTH * mass))
    return model, model.x, force
