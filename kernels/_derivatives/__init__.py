"""Derivatives of solutions, by the implicit function theorem and not through a solver's steps."""
