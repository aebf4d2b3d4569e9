"""Uses of the derivatives of a run: the analysis of convergence, and the tuning of settings."""
