import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import ContinuousCategorical
from tests import oracle
from tests.distribution.helpers import bernoulli
from tests.helpers import assert_same_covariance, grad

tfd = tfp.distributions
ROWS = oracle.cases(4).astype(float)
FACE, PRESENT = [1.0, -2.0, 0.5], [0, 2, 3]
WITH_ABSENT = np.array([1.0, -np.inf, -2.0, 0.5])


@pytest.mark.numerics
def test_two_classes_agree_with_the_continuous_bernoulli():
    logits, x = np.array([-8.0, -0.5, 0.3, 12.0]), np.array([[0.0], [0.3], [1.0]])
    ours, theirs = ContinuousCategorical.from_eta(logits[:, None]), bernoulli(logits)
    assert_allclose(ours.log_prob(np.stack([x, 1 - x], -1)), theirs.log_prob(x), atol=1e-9)
    assert_allclose(ours.entropy(), theirs.entropy(), atol=1e-9)
    for name in "mean", "variance", "stddev", "mode":
        assert_allclose(getattr(ours, name)()[:, 0], getattr(theirs, name)(), rtol=1e-8)
    assert_allclose(ours.marginal_cdf(x, 0), theirs.cdf(x), atol=1e-9)
    assert_allclose(ours.marginal_quantile(x, 0), theirs.quantile(x), atol=1e-9)
    assert_allclose(ours.kl_divergence(ours[::-1]), theirs.kl_divergence(theirs[::-1]), rtol=1e-8)


@pytest.mark.numerics
def test_density_and_moments():
    dist, x = ContinuousCategorical(ROWS), np.array([0.5, 0.0, 0.25, 0.25])
    log_z = np.array([oracle.log_normalizer(row) for row in ROWS])
    means = np.array([oracle.mean(row) for row in ROWS])
    assert_allclose(dist.log_prob(x), ROWS @ x - log_z, rtol=1e-9)
    assert_allclose(dist.mean(), means, rtol=1e-10)
    assert_allclose(dist.entropy(), log_z - (ROWS * means).sum(1), rtol=1e-9)
    assert_same_covariance(dist.covariance(), [oracle.covariance(row) for row in ROWS], 1e-9)


@pytest.mark.numerics
def test_skewness_and_kurtosis():
    dist = ContinuousCategorical(ROWS)
    m = {
        n: np.array([[oracle.central_moment(row, j, n) for j in range(4)] for row in ROWS])
        for n in (2, 3, 4)
    }
    assert_allclose(dist.skewness(), m[3] / m[2] ** 1.5, atol=1e-7)
    assert_allclose(dist.kurtosis(), m[4] / m[2] ** 2 - 3, atol=1e-6)
    # One minus the top share is a gamma variable here.
    peaked = ContinuousCategorical(np.float32([0] + [-1e7] * 400))
    assert_allclose(peaked.skewness()[:2], [-2 / 20, 2], rtol=1e-5)
    assert_allclose(peaked.kurtosis(excess=False)[:2], [3 + 6 / 400, 9], rtol=1e-5)


@pytest.mark.numerics
def test_marginal_cdfs_and_quantiles():
    dist, levels = ContinuousCategorical(ROWS), np.array([0.01, 0.5, 0.999])[:, None, None]
    quantiles = dist.marginal_quantile(levels).numpy()
    exact = [1 - oracle.survival(ROWS[i], j, t) for (_, i, j), t in np.ndenumerate(quantiles)]
    assert_allclose(np.reshape(exact, quantiles.shape), levels + 0 * quantiles, atol=1e-8)
    assert_allclose(dist.marginal_cdf(quantiles), levels + 0 * quantiles, atol=1e-8)
    assert_array_equal(dist[0].marginal_cdf([-1, 0, 1, 2, np.nan], -1), [0, 0, 1, 1, np.nan])
    assert_array_equal(dist[0].marginal_quantile([-1, 0, 1, 2], 1), [np.nan, 0, 1, np.nan])


def test_gradient_of_a_quantile():
    actual = grad(lambda x: ContinuousCategorical.from_eta(x).marginal_quantile(0.3, 0))
    expected = grad(lambda x: bernoulli(x).quantile(0.3))
    logit = tf.constant([2.0], tf.float64)
    assert_allclose(actual(logit), expected(logit), rtol=1e-6)


@pytest.mark.parametrize("scale", [0.1, 30, 500])
@pytest.mark.numerics
def test_generating_functions(scale):
    dist, t = ContinuousCategorical(ROWS), scale * np.array([1.0, -0.4, 0.2, 0.7])
    expected = [oracle.characteristic_function(row, t) for row in ROWS]
    assert_allclose(dist.characteristic_function(t), expected, rtol=0, atol=1e-9)
    expected = [oracle.log_normalizer(row + t) - oracle.log_normalizer(row) for row in ROWS]
    assert_allclose(np.log(dist.moment_generating_function(t)), expected, atol=1e-8)


@pytest.mark.numerics
def test_characteristic_function_of_many_classes():
    # A share of the uniform distribution is Beta(1, K - 1).
    import mpmath

    actual = ContinuousCategorical(tf.zeros(300)).characteristic_function(700.0 * np.eye(300)[0])
    assert actual.dtype == tf.complex64
    assert_allclose(actual, complex(mpmath.hyp1f1(1, 300, 700j)), rtol=1e-6)
    with pytest.raises(ValueError, match="smaller `t`"):
        ContinuousCategorical([0.0, 0.0]).characteristic_function([0, 1e9])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.numerics
def test_kl_far_apart_and_near_equal(dtype):
    def kl(p, q):
        p, q = (ContinuousCategorical(np.array(logits, dtype)) for logits in (p, q))
        return tfd.kl_divergence(p, q).numpy()

    assert_allclose(kl([-500, 0], [20, 0]), 22.1789, rtol=1e-5)
    assert_array_equal(kl(ROWS, ROWS), 0)
    p, direction = np.array([3.0, -20.0, 0.0, 1.0]), np.array([1.0, -3.0, 0.5, 2.0])
    for exponent in -18, -10, -5, -4, -2:
        q = p + 2.0**exponent * direction
        assert_allclose(kl(p, q), oracle.kl_divergence(p, q), rtol=1e-5)


@pytest.mark.numerics
def test_gradient_of_kl_and_cross_entropy():
    p, q = tf.constant(ROWS[3]), tf.constant(ROWS[7])

    def kl(a, b):
        return ContinuousCategorical(a).kl_divergence(ContinuousCategorical(b))

    assert_allclose(grad(lambda a: kl(a, q))(p), oracle.covariance(p) @ (p - q).numpy(), rtol=1e-7)
    assert_allclose(grad(lambda b: kl(p, b))(q), oracle.mean(q) - oracle.mean(p), rtol=1e-7)
    actual = ContinuousCategorical(p).cross_entropy(ContinuousCategorical(q))
    assert_allclose(actual, oracle.log_normalizer(q) - oracle.mean(p) @ q.numpy(), rtol=1e-9)


@pytest.mark.parametrize("gap", [0.0, 1e-3, 100.0])
@pytest.mark.numerics
def test_gradient_of_the_mean(gap):
    actual = grad(lambda x: ContinuousCategorical(x).mean()[0])(tf.constant([gap, 0.0]))
    assert_allclose(actual, oracle.covariance([gap, 0.0])[0], rtol=1e-5)


@pytest.mark.parametrize("name", ["logits", "probs"])
@pytest.mark.slow
def test_absent_classes(name):
    value = WITH_ABSENT if name == "logits" else tf.nn.softmax(WITH_ABSENT)
    dist, face = ContinuousCategorical(**{name: value}), ContinuousCategorical(np.array(FACE))
    statistics = {
        "mean": 0,
        "stddev": 0,
        "mode": 0,
        "skewness": np.nan,
        "kurtosis": np.nan,
        "marginal_cdf": 1,
        "marginal_quantile": 0,
    }
    for statistic, absent in statistics.items():
        arguments = [0.3] if "marginal" in statistic else []
        expected = np.insert(getattr(face, statistic)(*arguments), 1, absent)
        assert_allclose(getattr(dist, statistic)(*arguments), expected, rtol=1e-8)
    x = np.array([0.2, 0.0, 0.3, 0.5])
    for method in "log_prob", "characteristic_function", "moment_generating_function":
        assert_allclose(getattr(dist, method)(x), getattr(face, method)(x[PRESENT]), rtol=1e-9)
    assert_allclose(dist.log_prob([0.2, 2**-24, 0.3, 0.5]), face.log_prob(x[PRESENT]), rtol=1e-9)
    assert dist.log_prob([0.25] * 4) == dist.log_prob([0.2, 1e-9, 0.3, 0.5]) == -np.inf
    assert_allclose(dist.entropy(), face.entropy(), rtol=1e-9)
    other = ContinuousCategorical(2 * WITH_ABSENT)
    assert_allclose(dist.kl_divergence(other), oracle.kl_divergence(FACE, 2 * np.array(FACE)))
    assert dist.kl_divergence(dist.copy(logits=ROWS[0], probs=None)) == np.inf

    def everything(value):
        d = ContinuousCategorical(**{name: value})
        scalars = d.log_prob(x) + d.entropy() + d.kl_divergence(other) + d.marginal_cdf(0.3, 0)
        return scalars + d.stddev() + d.sample(seed=(1, 2)) ** 2

    gradient = grad(everything)(tf.constant(value)).numpy()
    assert np.isfinite(gradient).all()
    assert gradient[1] == 0


def test_maximum_likelihood():
    data = np.random.default_rng(0).dirichlet([1, 2, 3], (50, 2))
    data = np.insert(data, 1, 0, axis=-1)
    fit = ContinuousCategorical.experimental_fit(data, sampler="ordered")
    assert (fit.batch_shape, fit.sampler) == ([2], "ordered")
    assert_array_equal(fit.logits[:, 1], -np.inf)
    assert_allclose(oracle.mean(fit.logits.numpy()[0, PRESENT]), data.mean(0)[0, PRESENT])
    assert_allclose(ContinuousCategorical.from_mean(data.mean(0)).logits, fit.logits)


def test_all_marginals_of_a_huge_event_are_refused():
    dist = ContinuousCategorical(tf.zeros(32_000))
    with pytest.raises(ValueError, match="Pass `index`"):
        dist.marginal_cdf(0.1)
    assert_allclose(dist.marginal_cdf(1e-5, 7), 1 - (1 - 1e-5) ** 31_999, rtol=1e-6)
