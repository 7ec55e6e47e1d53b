"""Dirichlet([1, 1, 1]) is also ours at zero logits. TFP must treat all three alike."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose

from keras_cc import ContinuousCategorical, TiltedDirichlet, cc_loss, ops
from tests import oracle

pytestmark = pytest.mark.slow
tfb, tfd = tfp.bijectors, tfp.distributions
SEED, POINT = (1, 2), np.float32([0.2, 0.3, 0.5])
FAMILIES = {
    "cc": ContinuousCategorical,
    "tilted": lambda logits: TiltedDirichlet(logits, tf.ones(3)),
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
MATRIX = tf.linalg.LinearOperatorLowerTriangular([[2.0, 0, 0], [1, 3, 0], [-1, 0.5, 1]])


def transformed(bijector):
    return lambda d: bijector(d).log_prob(tf.identity(bijector(POINT)))


USES = {
    "percent": transformed(tfb.Scale(100.0)),
    "log": transformed(tfb.Log()),
    "chain": transformed(tfb.Chain([tfb.Shift(1.0), tfb.Log(), tfb.Scale([1.0, 2, 3])])),
    "matrix": transformed(tfb.Chain([tfb.ScaleMatvecLinearOperator(MATRIX), tfb.Exp()])),
    "unconstrained": transformed(tfb.Invert(tfb.IteratedSigmoidCentered())),
    "sample": lambda d: tfd.Sample(d, 2).log_prob([POINT, POINT]),
    "independent": lambda d: tfd.Independent(tfd.BatchBroadcast(d, [2]), 1).entropy(),
    "reshape": lambda d: tfd.BatchReshape(tfd.BatchBroadcast(d, [4]), [2, 2]).covariance(),
    "mixture": lambda d: tfd.Mixture(tfd.Categorical([0.0, 1]), [d, tfd.Dirichlet(POINT)]).log_prob(
        POINT
    ),
    "masked": lambda d: tfd.Masked(d, [True, False], safe_sample_fn=lambda _: POINT).log_prob(
        POINT
    ),
    "joint": lambda d: tfd.JointDistributionNamedAutoBatched(
        {"p": d, "n": lambda p: tfd.Multinomial(4.0, probs=p)}
    ).log_prob(p=[POINT] * 2, n=[1.0, 1, 2]),
    "cross entropy": lambda d: d.cross_entropy(tfd.Dirichlet(POINT)),
    "kl": lambda d: tfd.Dirichlet(POINT).kl_divergence(d),
}


@each_family
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_wrappers(family, use):
    expected = use(tfd.Dirichlet([1.0, 1, 1]))
    assert_allclose(use(family(tf.zeros(3))), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["percent", "chain", "matrix"])
def test_transformations_when_the_logits_are_unknown(name):
    actual = tf.function(lambda logits: USES[name](ContinuousCategorical(logits)))(tf.zeros(3))
    assert_allclose(actual, USES[name](tfd.Dirichlet([1.0, 1, 1])), rtol=1e-5, atol=1e-5)


@each_family
def test_percentages_with_absent_classes(family):
    dist = family(tf.constant([[0, 0, 0], [0, -np.inf, 0]]))
    actual = tfb.Scale(100.0)(dist).log_prob([[20.0, 30, 50], [40, 0, 60]])
    assert_allclose(actual, np.log([2 / 100**2, 1 / 100]), rtol=1e-5)
    with pytest.raises(ValueError, match="absent classes"):
        USES["matrix"](dist)


@each_family
def test_asvi(family):
    prior = tfd.JointDistributionSequential([family(tf.zeros(3))])
    surrogate = tfp.experimental.vi.build_asvi_surrogate_posterior(prior, seed=SEED)
    draws = surrogate.sample(4, seed=SEED)
    assert_allclose(np.sum(draws[0], -1), 1, rtol=1e-6)
    with tf.GradientTape() as tape:
        value = surrogate.log_prob(draws)
    assert all(np.abs(x).max() > 0 for x in tape.gradient(value, surrogate.trainable_variables))


@each_family
def test_gradients_through_an_auto_batched_joint(family):
    joint = tfd.JointDistributionSequentialAutoBatched(
        [tfd.Normal(tf.zeros(3), 1.0), lambda z: family(z)]
    )
    z = tf.constant([[1.0, 2, 3], [3, 1, -4]])

    def derivatives(z):
        with tf.GradientTape() as outer:
            outer.watch(z)
            with tf.GradientTape() as inner:
                inner.watch(z)
                value = joint.log_prob([z, POINT])
            gradient = inner.gradient(value, z)
        return gradient, outer.batch_jacobian(gradient, z)

    gradient, hessian = tf.function(derivatives)(z)
    assert_allclose(gradient, POINT - [oracle.mean(row) for row in z.numpy()] - z, atol=1e-5)
    assert_allclose(hessian, -np.eye(3) - [oracle.covariance(row) for row in z.numpy()], atol=1e-5)


def test_gradients_of_draws_and_divergences_through_a_vectorized_map():
    z, seeds = tf.constant([1.0, 0, -2]), tfp.random.split_seed(SEED, tf.constant(20))
    prior, covariance = ContinuousCategorical(tf.zeros(3)), oracle.covariance([1, 0, -2])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(z)
        draws = tf.vectorized_map(
            lambda seed: ContinuousCategorical(z).sample(500, seed=seed), seeds
        )
        share = tf.reduce_mean(draws[..., 0])
        kl = tf.vectorized_map(lambda row: ContinuousCategorical(row).kl_divergence(prior), z[None])
    assert_allclose(tape.gradient(share, z), covariance[0], atol=2e-3)
    assert_allclose(tape.gradient(kl, z), covariance @ z.numpy(), atol=1e-5)


@pytest.mark.parametrize(
    "wrap", [tf.recompute_grad, lambda f: lambda x: tf.vectorized_map(tf.function(f), x)]
)
def test_recomputation_and_functions_that_are_already_traced(wrap):
    z = tf.constant([[1.0, 2, 3], [3, 1, -4]])
    function = wrap(lambda x: cc_loss(tf.ones_like(x), x) + ops.log_normalizer(x))
    expected = 2 * np.array([oracle.mean(row) for row in z.numpy()]) - 1 / 3
    for run in lambda f: f, tf.function:
        assert_allclose(
            run(lambda z: tfp.math.value_and_gradient(function, z))(z)[1], expected, atol=1e-5
        )


def test_nuts_with_several_chains_in_an_auto_batched_joint():
    data = np.float32([[0.9, 0.1]] * 10)
    joint = tfd.JointDistributionSequentialAutoBatched(
        [
            tfd.Normal(0.0, 3.0),
            lambda eta: tfd.Sample(ContinuousCategorical(tf.stack([eta, 0.0])), 10),
        ]
    )
    kernel = tfp.mcmc.NoUTurnSampler(lambda eta: joint.log_prob([eta, data]), 0.8, max_tree_depth=3)
    chain, acceptance = tf.function(
        lambda: tfp.mcmc.sample_chain(
            60, tf.zeros(32), None, kernel, 20, trace_fn=lambda _, r: r.log_accept_ratio, seed=SEED
        )
    )()
    grid = np.linspace(0.01, 20, 2000)
    density = np.exp(-(grid**2) / 18 + 9 * grid) * (grid / np.expm1(grid)) ** 10
    assert_allclose(np.mean(chain), np.average(grid, weights=density), atol=0.2)
    assert np.exp(acceptance).mean() > 0.9  # A wrong gradient would spoil the trajectories.


@each_family
@pytest.mark.parametrize("run", [lambda f: f, tf.function], ids=["eager", "graph"])
def test_a_variable_that_all_steps_of_a_vectorized_map_share(family, run):
    logits, points = tf.Variable([1.0, 2, 3]), tf.stack([POINT, POINT[::-1]])

    def gradient():
        with tf.GradientTape() as tape:
            values = tf.vectorized_map(lambda x: family(logits).log_prob(x), points)
        return tape.gradient(values, logits)

    assert_allclose(run(gradient)(), np.sum(points - oracle.mean([1, 2, 3]), 0), atol=1e-5)


def test_a_trainable_auto_batched_joint_in_a_graph():
    logits = tf.Variable([1.0, 2, 3])
    joint = tfd.JointDistributionSequentialAutoBatched(
        [ContinuousCategorical(logits, validate_args=True)]
    )

    @tf.function
    def gradient():
        with tf.GradientTape() as tape:
            values = joint.log_prob([tf.stack([POINT, POINT])])
        return tape.gradient(values, logits)

    assert_allclose(gradient(), 2 * (POINT - oracle.mean([1, 2, 3])), atol=1e-5)
