"""Solvers for roots, quadratic programs and nonlinear programs."""
