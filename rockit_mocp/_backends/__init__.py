"""The solvers behind one small interface."""
