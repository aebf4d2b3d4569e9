from pathlib import Path

import jax
import numpy as np

import jrto

DATA = Path(__file__).parent / "data"
EXAMPLES = Path(__file__).parent.parent / "examples"

quick = jrto.jit


def central_differences(function, x, step=1e-6):
    """The Jacobian, with the axis of `x` last."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    columns = [(np.asarray(function(x + move)) - np.asarray(function(x - move))) / (2 * step) for move in moves]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)


def jacobian_and_differences(function, x, step=1e-6):
    """The Jacobian in reverse mode, and by central differences of the values. One compiled program gives both."""
    both = quick(jax.jacrev(lambda x: (function(x),) * 2, has_aux=True))
    return both(np.asarray(x, float))[0], central_differences(lambda x: both(x)[1], x, step)


def close(actual, expected, tolerance=1e-8, relative=0.0):
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=relative, equal_nan=False)
