"""The RTO loop: what it asks of a method, how it judges each step, and the result it keeps.

`_loop.py` is the only loop. `_method.py` has the base class of all methods, and `_step.py` the
records that pass between the two. `_verdict.py` judges a step, by the plant's optimality conditions
in `_conditions.py`. `_result.py` is the record of a run, and `_sensitivity.py` gives a converged
one its derivatives.
"""
