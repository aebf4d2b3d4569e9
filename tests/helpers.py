import jax
import numpy as np

from jrto.kernels._compiling import compiler_options


def quick(function):
    """`jit` with the shortest compile time."""
    return jax.jit(function, compiler_options=compiler_options(optimise=False))


def central_differences(function, x, step=1e-6):
    """The Jacobian, with the axis of `x` last."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    columns = [(np.asarray(function(x + move)) - np.asarray(function(x - move))) / (2 * step) for move in moves]
    return np.stack(columns, axis=-1).reshape(columns[0].shape + x.shape)


def close(actual, expected, tolerance=1e-8, relative=0.0):
    np.testing.assert_allclose(actual, expected, atol=tolerance, rtol=relative, equal_nan=False)
