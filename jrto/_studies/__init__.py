"""Comparisons: of methods on one plant, and of correction structures over many models."""
