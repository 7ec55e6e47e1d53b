"""The gradients of tilted draws, against the derivatives of the exact moments."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from keras_cc import ops
from keras_cc._arrays import NUMPY, Plan
from keras_cc._kernel import SecondMoments
from keras_cc._sampling import sample_tilted
from keras_cc._sampling.tree_gradient import tree_gradient
from tests.helpers import BACKEND, array, grad, tensor

COUNT = 4096
# Each has five classes, so that one compiled kernel serves them all.
CASES = {
    "flat and small": ([0, 0, 0, 0, 0], [0.05] * 5),
    "absent and tied": ([2, -np.inf, 2, -3, -np.inf], [0.3, 1, 4, 0.1, 1]),
    "peaked": ([0, -40, -300, -2000, -5], [1, 2, 0.5, 30, 0.05]),
    "precise": ([-5e4, -2e4, -4e4, -3e3, -1e5], [1e4, 8e3, 1e4, 300, 5e3]),
    "precise beside vague": ([-0.1, -0.3, -1.5e5, -1.3, -1.6], [0.05, 0.05, 1e4, 0.3, 0.3]),
}
POWERS = {"linear": 1, "quadratic": 2, "logarithmic": 0}


def expectation(logits, alpha, power):
    """Of a weighted sum of the shares' powers, or of their logs, in float64."""
    with np.errstate(all="ignore"):
        rows = SecondMoments(logits[None], alpha[None])
        moments = rows.mean_log(), rows.mean(), rows.variance() + rows.mean() ** 2
    return rows.outer(moments[power])[0] @ weights(len(logits))


def weights(size):
    return np.cos(2.0 * np.arange(size))


def exact_gradients(logits, alpha, power, classes):
    """By central differences, which know nothing of the tree."""
    slopes = np.zeros((2, len(classes)))
    for column, k in enumerate(classes):
        if logits[k] > -np.inf:
            step = 1e-4 * (np.arange(len(logits)) == k)
            step = np.stack([step * max(1, logits.max() - logits[k]), step * alpha[k]])
            for row in 0, 1:
                change = step * (np.arange(2) == row)[:, None]
                ends = [expectation(*([logits, alpha] + s * change), power) for s in (1, -1)]
                slopes[row, column] = (ends[0] - ends[1]) / (2 * step[row, k])
    return slopes


def assert_unbiased(samples, exact):
    """Allows 1% and the noise of the `[2, draws, K]` samples."""
    noise = samples.std(1) / np.sqrt(samples.shape[1])
    assert (np.abs(samples.mean(1) - exact) <= 0.01 * np.abs(exact) + 4.5 * noise + 1e-9).all()


def gradients_of_draws(logits, alpha, power, seed=0):
    present = tensor(logits > -np.inf, "bool")

    def value(both):
        x = keras.ops.where(present, ops.sample(both[0], both[1], seed), 1.0)
        return (x**power if power else keras.ops.log(x)) * tensor(weights(len(logits)))

    both = np.tile(np.stack([logits, alpha])[:, None], (1, COUNT, 1))
    return array(grad(value)(tensor(both))).astype(float)


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.parametrize("case", CASES)
def test_the_mean_gradient_is_the_exact_one(case):
    logits, alpha = np.array(CASES[case], float)
    for power in POWERS.values():
        samples = gradients_of_draws(logits, alpha, power)
        assert_unbiased(samples, exact_gradients(logits, alpha, power, range(5)))
        assert_array_equal(samples[..., logits == -np.inf], 0)


@pytest.mark.core
@pytest.mark.heavy
def test_a_concentration_out_of_range_gives_an_error():
    with pytest.raises(Exception, match=r"at least 0\.0"):
        gradients_of_draws(np.zeros(5), np.array([0.005, 1, 1, 1, 1]), 1)


@pytest.mark.skipif(BACKEND != "tensorflow", reason="needs TensorFlow Probability")
@pytest.mark.parametrize("level", [0.05, 1.0, 1e4])
def test_it_is_about_as_steady_as_the_dirichlets(level):
    import tensorflow_probability as tfp

    alpha = level * np.arange(1.0, 6.0) ** (level < 1e4)
    rival = grad(lambda a: tfp.distributions.Dirichlet(a).sample(seed=(1, 2)) ** 2 * weights(5))
    # At the lowest level, some of its gradients are NaN.
    theirs = np.nanvar(array(rival(tensor(np.tile(alpha, (COUNT, 1))))), 0).sum()
    assert gradients_of_draws(np.zeros(5), alpha, 2)[1].var(0).sum() < 2 * theirs


@pytest.mark.core
@pytest.mark.heavy
def test_a_map_and_a_compiler_keep_the_gradient():
    logits, alpha = np.array(CASES["absent and tied"])
    rows, alpha = tensor(np.tile(logits, (2, COUNT // 2, 1))), tensor(alpha)

    def value(x):
        return ops.sample(x, alpha, seed=0) * tensor(weights(5))

    if BACKEND == "jax":
        import jax

        samples = jax.jit(grad(jax.vmap(value)))(rows)
    elif BACKEND == "torch":
        import torch

        samples = grad(torch.func.vmap(value, randomness="same"))(rows)
    else:
        import tensorflow as tf

        samples = tf.function(grad(lambda x: tf.vectorized_map(value, x)))(rows)
    exact = exact_gradients(logits, array(alpha).astype(float), 1, range(5))
    assert_unbiased(array(samples)[:1], exact[:1])


def on_numpy(logits, alpha, count, upstream):
    points = sample_tilted(*np.float32([[logits], [alpha]]), count, np.array([1, 2]))
    arrays = np.float32(np.broadcast_arrays(logits, points, upstream(points), alpha))
    return points, np.array(NUMPY.run(tree_gradient, *arrays, plan=Plan(block=2**12)), float)


@pytest.mark.parametrize(("a", "b"), [(0.3, 0.5), (0.1, 40), (3, 2), (1e4, 30)])
def test_each_draw_of_a_beta_moves_as_its_quantile_does(a, b):
    points, slopes = on_numpy([0, 0], [a, b], 200, lambda x: np.float32([1, 0]))
    levels = stats.beta.cdf(points[:, 0].astype(float), a, b)
    ends = (special.betaincinv(a * (1 + s), b, levels) for s in (1e-5, -1e-5))
    assert_allclose(slopes[1, :, 0], np.subtract(*ends) / (2e-5 * a), rtol=3e-3, atol=1e-9)


@pytest.mark.parametrize(("size", "lowest"), [(13, 0.03), (57, 0.05), (301, 1e4)])
def test_any_number_of_classes(size, lowest):
    rng = np.random.default_rng(size)
    alpha = np.exp(rng.uniform(np.log(lowest), np.log(1e4), size))
    alpha[0] = lowest
    logits = np.float32(-alpha / rng.dirichlet(np.full(size, 5.0))).astype(float)
    logits[1::7] = -np.inf
    for power in 0, 2:

        def upstream(x, power=power):
            return weights(size) * (2 * x if power else (x > 0) / np.where(x > 0, x, 1))

        classes = np.arange(0, size, size // 6)
        samples = on_numpy(logits, alpha, 8000 // size, upstream)[1][..., classes]
        assert_unbiased(samples, exact_gradients(logits, alpha, power, classes))
