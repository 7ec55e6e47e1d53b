import keras
import numpy as np
import pytest
import tf_keras
from keras import layers
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import keras_cc
from keras_cc import (
    CCHead,
    CCLoss,
    CCMean,
    CCSample,
    SoftmaxCCLoss,
    TiltedDirichletHead,
    TiltedDirichletLoss,
    TiltedDirichletMean,
    predict_distribution,
)
from tests.heads import LOGITS
from tests.rows import SHARES


def network(*steps):
    return keras.Sequential([keras.Input((3,)), *steps])


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.mean = CCMean()

    def call(self, x):
        return {"shares": self.mean(x)}


MODELS = {
    "logits": lambda: network(layers.Identity()),
    "mean": lambda: network(CCMean(label_smoothing=0.1)),
    "sample": lambda: network(CCSample()),
    "nested": lambda: network(layers.Rescaling(1.0), network(CCMean()), layers.Dropout(0.5)),
    "subclassed": Subclassed,
    "Keras 2": lambda: tf_keras.Sequential(
        [tf_keras.Input((3,)), keras_cc.ContinuousCategoricalLayer(3)]
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_logits_are_found(name):
    assert_array_equal(predict_distribution(MODELS[name](), LOGITS, batch_size=3).logits, LOGITS)


@pytest.mark.parametrize("wrap", [lambda loss: loss, lambda loss: [loss]])
def test_lambda_and_the_axis_come_from_the_loss(wrap):
    model = keras.Sequential([keras.Input((3, 4)), layers.Softmax(1)])
    model.compile("adam", wrap(CCLoss(from_logits=False, axis=1)))
    assert_allclose(predict_distribution(model, LOGITS.T[None]).probs[0], softmax(LOGITS, -1), 1e-5)


@pytest.mark.parametrize(
    "steps", [lambda: [layers.Softmax()], lambda: [CCMean(), layers.Rescaling(1.0)]]
)
def test_shares_that_lead_nowhere_are_refused(steps):
    with pytest.raises(ValueError, match="from_mean"):
        predict_distribution(network(*steps()), LOGITS)


def test_a_softmax_classifier():
    model, loss = network(layers.Dense(3)), SoftmaxCCLoss(0.3, reduction=None)
    model.compile("adam", keras.losses.CategoricalCrossentropy(from_logits=True))
    with pytest.warns(UserWarning, match="loss=SoftmaxCCLoss"):
        predict_distribution(model, LOGITS)
    dist = predict_distribution(model, LOGITS, loss)
    assert_allclose((dist.mean() - 0.1) / 0.7, softmax(model(LOGITS), -1), atol=1e-3)
    assert_allclose(dist.log_prob(0.7 * SHARES + 0.1), -loss(SHARES, model(LOGITS)), atol=1e-5)


def test_a_tilted_head_scores_zeros_as_its_loss_does():
    head = TiltedDirichletHead(3, "inputs", kernel_initializer="he_normal")
    loss = TiltedDirichletLoss(0.02, reduction=None)
    model, x = network(head), LOGITS / 20
    model.compile("adam", loss)
    dist = predict_distribution(model, x)
    assert_allclose(dist.log_prob(SHARES), -loss(SHARES, model(x)), rtol=1e-4, atol=1e-4)
    exported = network(head, TiltedDirichletMean())
    assert_allclose(
        [dist.mean(), predict_distribution(exported, x).mean()], [exported(x)] * 2, rtol=1e-5
    )


def test_a_users_method_of_the_same_name_may_call_it():
    class Forecast(keras.Sequential):
        def predict_distribution(self, x):
            return predict_distribution(self, x)

    actual = Forecast([keras.Input((2,)), CCHead(3)]).predict_distribution(np.ones((4, 2)))
    assert_allclose(actual.mean(), np.full((4, 3), 1 / 3), rtol=1e-5)
