"""Sweeps: the cases, how a chunk is compiled, where it runs, and what becomes of its results."""
