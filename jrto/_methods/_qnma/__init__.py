"""QNMA, the default method. `_qnma.py` tells the whole step, and the other modules hold its parts.

In the order of the step, they are `_readings.py`, `_acceptance.py`, `_trust_region.py`,
`_units.py`, `_curvature.py` with `_secants.py` and `_updates.py`, `_safeguards.py`, `_noise.py`,
`_subproblem.py` and `_moves.py`.
"""
