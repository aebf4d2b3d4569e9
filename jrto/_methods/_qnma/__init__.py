"""QNMA, the default method. `_qnma.py` tells the whole step, and the other modules hold its parts.

In the order of the step, they are `_curvature.py`, `_trust_region.py`, `_safeguards.py`,
`_subproblem.py` and `_noise.py`.
"""
