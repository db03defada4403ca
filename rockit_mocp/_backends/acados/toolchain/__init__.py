"""Compiling acados and generated solvers, and keeping them in the cache."""
