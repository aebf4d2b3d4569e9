"""The RTO methods. Each is a composition of the stages correct, convexify, solve and filter.

_qnma/                 QNMA, the default
_modifier_methods.py   MA, ISO, MFCA, KMFCA and KMFCaA
_classical.py          ConstraintAdaptation, TwoStep and ISOPE
_convex_ma.py          ConvexMA
_three_level.py        ThreeLevel
_custom.py             the base class of users' methods, with `_stages.py` and `_memory.py`
"""
