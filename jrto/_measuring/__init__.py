"""The first stage of a step: experiments on the plant give its outputs and their gradients.

`_measurement.py` holds the result, a `Measurement`, which is all that the later stages see of the
plant. `_gradients.py` has the ways to obtain one, and `_probes.py` the arithmetic of finite
differences. `_external.py` connects plants and models that JAX cannot trace.
"""
