"""The last three stages of a step: convexify the corrected problem, solve it, filter the move.

`_convexify.py` turns the corrected problem into a *subproblem* that is convex at the applied input
u. `_target.py` finds its minimiser, the *target* v. The next input is the *filtered point*
u + K·(v − u) of `_filter.py`, with the gain K of `_gain.py`. `_filtered_target.py` finds a target
whose filtered point obeys the limits too.
"""
