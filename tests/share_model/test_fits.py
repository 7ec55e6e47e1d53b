"""Likelihoods and intervals against known truths."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from keras_cc import ShareModel, predict_distribution
from tests.helpers import tensorflow_only
from tests.share_model.given_logits import logits_as_they_are
from tests.share_model.models import COUNTS, Subclassed, X, compiled

pytestmark = pytest.mark.numerics
MEAN = np.array([0.7, 0.22, 0.08])


def fit_spread(logits, y, **arguments):
    return logits_as_they_are(**arguments).calibrate(logits, y, rescale=False, batch_size=1024)


def far_from_the_dirichlet(**arguments):
    model = logits_as_they_are(**arguments)
    noise = np.random.default_rng(0).normal(size=model.spread.raw.shape)
    model.spread.raw.assign(
        np.float32(noise * model.spread.design.filled((2, 0.6, 1, 2, 0.3, 0.6)))
    )
    return model


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("size", [300, 1e6])
def test_the_spread_of_a_dirichlet_with_an_outlier(size):
    y = np.random.default_rng(0).dirichlet(size * MEAN, 256)
    y[0] = [0.01, 0.01, 0.98]  # One extreme row.
    logits = np.tile(np.log(MEAN), (256, 1))
    model = fit_spread(logits, y)
    low, high = model.predict_interval(logits[:1], verbose=0)
    truth = stats.beta(size * MEAN, size * (1 - MEAN))
    assert_allclose((high - low)[0], truth.ppf(0.95) - truth.ppf(0.05), rtol=0.3)
    assert model.log_likelihood([[0, -25.0, -90]] + 0 * logits[:1], y[:1], verbose=0) > -1e4


def test_each_total_gets_its_own_interval():
    rng, totals = np.random.default_rng(0), np.array([1, 5, 30, 500])
    counts = rng.multinomial(rng.choice(totals, 1600), rng.dirichlet(100 * MEAN, 1600))
    logits = np.tile(np.log(MEAN), (1600, 1))
    actual = fit_spread(logits, counts, targets="counts").predict_interval(
        logits[:4], total=totals, verbose=0
    )
    truth = stats.betabinom(totals[:, None], 100 * MEAN, 100 * (1 - MEAN)).interval(0.9)
    assert (np.abs(np.array(actual) * totals[:, None] - truth) <= totals[:, None] // 25).all()


def test_mostly_zeros():
    rng = np.random.default_rng(0)
    chance = special.expit(0.7 * rng.uniform(-1.7, 1.7, 3200) - 2.8)
    cover = rng.beta(4, 16, 3200) * (rng.random(3200) < chance)
    logits = np.c_[np.log(0.2 * chance), np.log(1 - 0.2 * chance), np.full(3200, -np.inf)]
    model = fit_spread(logits, np.c_[cover, 1 - cover, 0 * cover])
    zero = 1e-3 * np.exp(model.log_likelihood(logits[:50], [[0, 1, 0]] * 50, verbose=0))
    assert_allclose(1 - zero, chance[:50], atol=0.04)
    rounded = model.log_likelihood(logits[:50], [[2**-24, 1, 2**-24]] * 50, verbose=0)
    assert_allclose(1e-3 * np.exp(rounded), zero, rtol=1e-4)
    low, high = model.predict_interval(logits[:50], verbose=0)
    assert_array_equal([low[:, 0], 1 - high[:, 1], low[:, 2], high[:, 2]], 0)


def test_precise_shares_at_one_end_and_loose_ones_at_the_other():
    rng, ends = np.random.default_rng(0), np.array([[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]])
    alpha = ends * [[10], [300]]
    y = rng.gamma(np.tile(alpha, (320, 1)))
    model = fit_spread(np.log(np.tile(ends, (320, 1))), y)
    low, high = model.predict_interval(np.log(ends), verbose=0)
    truth = stats.beta(alpha, alpha.sum(1, keepdims=True) - alpha)
    assert_allclose(high - low, truth.ppf(0.95) - truth.ppf(0.05), rtol=0.15)


def test_a_spread_that_cannot_hold_says_so():
    logits, rng = np.tile(np.log(MEAN), (600, 1)), np.random.default_rng(0)
    for y, message in [
        (np.tile(MEAN, (600, 1)), "upper bound"),
        (rng.dirichlet(3000 * MEAN[::-1], 600), "do not hold.*rescale=True"),
    ]:
        with pytest.warns(UserWarning, match=message):
            fit_spread(logits, y)


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:The spread has not")
def test_draws_agree_with_the_prediction_the_intervals_and_the_likelihood():
    model, logits = far_from_the_dirichlet(), np.float32([[0, 1, 2], [0, -4, 1], [3, -np.inf, 0]])
    draws = model.sample(logits, 4000, seed=1)
    assert_array_equal(draws, model.sample(logits, 4000, seed=1))
    assert_array_equal(draws[:, 2, 1], 0)
    assert_allclose(draws.sum(-1), 1, rtol=1e-6)
    assert (draws[:, 1, 1] == 0).any()
    assert draws[draws > 0].min() > 1e-3
    assert_allclose(draws.mean(0), special.softmax(logits, 1), atol=0.015)
    covered = model.coverage(np.tile(logits, (600, 1)), draws[:600].reshape(-1, 3), 0.6, verbose=0)
    assert_allclose(covered, 0.6, atol=0.04)

    model = far_from_the_dirichlet(targets="counts")
    outcomes, seen = np.unique(model.sample(logits[:1], 4000, 2, 1)[:, 0], False, False, True, 0)
    chances = np.exp(model.log_likelihood(logits[[0] * 6], outcomes, verbose=0).astype(float))
    assert stats.chisquare(seen, 4000 * chances / chances.sum()).pvalue > 1e-3


@pytest.mark.core
@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:The spread has not")
def test_counts_add_up_and_give_the_mean_and_the_interval():
    model = far_from_the_dirichlet(targets="counts")
    outcomes = np.float32([n for n in itertools.product(range(21), repeat=3) if sum(n) == 20])
    for logits in np.float32([[0, 1, 2], [0, -4, 1], [3, 0, -3]])[:, None]:
        chances = np.exp(
            model.log_likelihood(logits + 0 * outcomes, outcomes, batch_size=256, verbose=0)
        )
        assert_allclose(chances.sum(), 1, atol=1e-3)
        assert_allclose(chances @ outcomes / 20, special.softmax(logits[0]), atol=2e-3)
        ends = model.predict_interval(logits, 0.8, 20, verbose=0)
        for level, end in zip((0.1, 0.9), np.round(20 * np.array(ends)), strict=True):
            assert (chances @ (outcomes < end) < level + 0.01).all()
            assert (chances @ (outcomes <= end) > level - 0.01).all()


@tensorflow_only
@pytest.mark.filterwarnings("ignore:The spread has not")
def test_the_distribution_is_the_one_that_is_scored():
    model, logits, shares = far_from_the_dirichlet(), X[:4, :3], COUNTS[:4] / 12
    dist = predict_distribution(model, logits)
    assert_allclose(
        dist.log_prob(shares), model.log_likelihood(logits, shares, verbose=0), atol=1e-3
    )
    assert_allclose(dist.mean(), special.softmax(logits, 1), atol=2e-3)
    draws = dist.sample(5000, seed=(1, 2)).numpy()
    for level, end in zip(
        (0.25, 0.75), model.predict_interval(logits, 0.5, verbose=0), strict=True
    ):
        assert np.abs((draws <= end).mean(0) - level)[(end > 0) & (end < 1)].max() < 0.03
    assert_array_equal(model.predict_distribution(logits, 7).sample(seed=(1, 2)).numpy().sum(1), 7)


@tensorflow_only
def test_a_network_without_a_graph_exports(tmp_path):
    import tensorflow as tf

    model = ShareModel(Subclassed())
    expected = model.predict(X, verbose=0)
    model.export(tmp_path / "model", verbose=False)
    served = tf.saved_model.load(str(tmp_path / "model"))
    assert len(served.variables) == len(model.network.weights)
    assert_allclose(served.serve(X), expected, rtol=1e-5)


@tensorflow_only
def test_an_export_holds_only_the_network_and_its_calibration(tmp_path):
    import tensorflow as tf

    model = compiled().calibrate(X, COUNTS)
    model.export(tmp_path / "model", verbose=False)
    served = tf.saved_model.load(str(tmp_path / "model"))
    assert len(served.variables) == len(model.network.weights)
    assert_allclose(served.serve(X), model.predict(X, verbose=0), rtol=1e-5)
    with warnings.catch_warnings(action="ignore"):
        model.quantize("int8")
    assert_allclose(served.serve(X), model.predict(X, verbose=0), atol=0.02)
