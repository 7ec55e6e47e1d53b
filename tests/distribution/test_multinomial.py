import itertools

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from numpy.testing import assert_allclose
from scipy import stats

from keras_cc import TiltedDirichletMultinomial
from tests import tilted_oracle as oracle

tfd = tfp.distributions
LOGITS, ALPHA, COUNTS = np.array([1.0, -6, 3]), np.array([2, 0.4, 7]), np.array([3.0, 0, 2])
OUTCOMES = np.float64([n for n in itertools.product(range(6), repeat=3) if sum(n) == 5])
USES = {
    "statistics": lambda d: [d.mean(), d.variance(), d.stddev(), *d.covariance()],
    "sample": lambda d: tfd.Sample(d, 2).log_prob([COUNTS, COUNTS[::-1]]),
    "independent": lambda d: tfd.Independent(tfd.BatchBroadcast(d, [2]), 1).log_prob(COUNTS),
    "slice": lambda d: d.copy(total_count=np.array([4.0, 5]))[1].prob(COUNTS),
    "mixture": lambda d: tfd.MixtureSameFamily(
        tfd.Categorical(np.array([0.0, 1])), d.copy(concentration=np.stack([ALPHA, 2 * ALPHA]))
    ).log_prob(COUNTS),
    "joint": lambda d: tfd.JointDistributionNamed(
        {"n": tfd.Poisson(np.float64(4)), "y": lambda n: d.copy(total_count=n)}
    ).log_prob(n=np.float64(5), y=COUNTS),
    "function": lambda d: tf.function(lambda given: given.log_prob(COUNTS))(d),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_at_equal_logits_it_is_tfps(use):
    expected = use(tfd.DirichletMultinomial(np.float64(5), ALPHA))
    assert_allclose(use(TiltedDirichletMultinomial(5, 0 * LOGITS, ALPHA)), expected, rtol=1e-7)


@pytest.mark.core
def test_all_outcomes_add_up_and_give_the_moments():
    dist = TiltedDirichletMultinomial(5, LOGITS, ALPHA)
    chances = dist.prob(OUTCOMES).numpy()
    assert_allclose(chances.sum(), 1, rtol=1e-8)
    assert_allclose(dist.mean(), chances @ OUTCOMES, rtol=1e-7)
    assert_allclose(dist.covariance(), np.cov(OUTCOMES.T, aweights=chances, ddof=0), rtol=1e-6)
    assert_allclose(dist.posterior(COUNTS).mean(), oracle.mean(LOGITS, ALPHA + COUNTS), rtol=1e-7)
    assert dist.prob([[3, 0, 3], [6, -1, 0]]).numpy().tolist() == [0, 0]


def test_draws_follow_the_probabilities():
    dist = TiltedDirichletMultinomial([5, 10**6], LOGITS / 9, ALPHA + 1)
    draws = dist.sample(20_000, seed=(1, 2)).numpy()
    assert (draws.sum(-1) == [5, 10**6]).all()
    seen = (draws[:, :1] == OUTCOMES).all(-1).sum(0)
    assert stats.chisquare(seen, 20_000 * dist[0].prob(OUTCOMES)).pvalue > 0.001
    assert_allclose(draws[:, 1].std(0), dist.stddev()[1], rtol=0.03)


def test_what_is_refused():
    dist = TiltedDirichletMultinomial(5, LOGITS, ALPHA, validate_args=True)
    for counts, message in ([3, 0, 3], "sum to"), ([2.5, 0, 2.5], "whole"):
        with pytest.raises(tf.errors.InvalidArgumentError, match=message):
            dist.log_prob(counts)
    with pytest.raises(ValueError, match="at most 10,000,000"):
        TiltedDirichletMultinomial(2e7, LOGITS, ALPHA).log_prob([1e7, 0, 1e7])
