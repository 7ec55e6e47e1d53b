"""Backend-neutral tools for the tests."""

import os

import keras
import numpy as np
import pytest

BACKEND = keras.backend.backend()
TWO_DEVICES = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
HAS_FLOAT64 = keras.backend.result_type("float64", "float64") == "float64"
DTYPES = ["float32", "float64"] if HAS_FLOAT64 else ["float32"]
WIDEST = DTYPES[-1]
# The documented bounds on a float32 log likelihood are relative only above 1.
CC_ERROR, TILTED_ERROR = 1e-5, 1e-4

tensorflow_only = pytest.mark.skipif(BACKEND != "tensorflow", reason="needs TensorFlow")


def array(tensor):
    return keras.ops.convert_to_numpy(tensor)


def tensor(values, dtype="float32"):
    return keras.ops.convert_to_tensor(np.asarray(values, dtype), dtype)


def assert_same_covariance(actual, expected, tolerance):
    """Compares each entry in units of the two standard deviations, however small."""
    stddev = np.sqrt(np.einsum("...kk->...k", np.asarray(expected)))
    scale = stddev[..., None] * stddev[..., None, :]
    np.testing.assert_allclose(actual / scale, expected / scale, rtol=0, atol=tolerance)


def grad(function):
    """The gradient of `sum(function(x))`, by the backend's own autodiff. It nests."""

    def gradient(x):
        if BACKEND == "jax":
            import jax

            return jax.grad(lambda v: function(v).sum())(x)
        if BACKEND == "torch":
            import torch

            x = x if x.requires_grad else x.clone().requires_grad_()
            return torch.autograd.grad(function(x).sum(), x, create_graph=True)[0]
        import tensorflow as tf

        with tf.GradientTape() as tape:
            tape.watch(x)
            value = function(x)
        return tape.gradient(value, x)

    return gradient
