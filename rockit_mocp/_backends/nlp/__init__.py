"""IPOPT, fatrop and the other solvers behind `casadi.nlpsol`."""
