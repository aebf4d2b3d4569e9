"""The problem as users state it: the model, the cost and the limits, and networks of submodels."""
