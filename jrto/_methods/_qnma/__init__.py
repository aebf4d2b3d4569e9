"""QNMA, the default method. `_qnma.py` has its step, and the other modules its parts."""
