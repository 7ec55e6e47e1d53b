"""With keras.distribution on JAX, several devices give the result of one."""

import pytest

from tests.helpers import BACKEND, TWO_DEVICES
from tests.support import python

SHARDED = """
import keras, numpy as np, keras_cc
from keras import distribution, layers

rng = np.random.default_rng(0)
x, y = rng.normal(size=(16, 4)).astype("float32"), rng.dirichlet([0.3] * 96, 16).astype("float32")


def train(head, loss, shape=None):
    if shape:
        mesh = distribution.DeviceMesh(shape, ["batch", "classes"], distribution.list_devices())
        layout = distribution.LayoutMap(mesh)
        layout[".*head/kernel"], layout[".*head/bias"] = (None, "classes"), ("classes",)
        layout[".*head/output"] = ("batch", "classes")
        parallel = distribution.ModelParallel(layout_map=layout, batch_dim_name="batch")
        distribution.set_distribution(parallel)
    start = keras.initializers.RandomNormal(0, 0.1, seed=0)
    model = keras.Sequential([keras.Input((4,)), head(96, kernel_initializer=start, name="head")])
    model.compile(keras.optimizers.SGD(1e-3), loss())
    losses = model.fit(x, y, 16, 3, shuffle=False, verbose=0).history["loss"]
    distribution.set_distribution(None)
    kernel = model.layers[-1].kernel.value
    assert not shape or kernel.addressable_shards[0].data.shape == (4, 96 // shape[1])
    return np.append(losses, kernel)


for head, loss in (
    (keras_cc.CCHead, keras_cc.CCLoss),
    (layers.Dense, keras_cc.SoftmaxCCLoss),
    (keras_cc.TiltedDirichletHead, keras_cc.TiltedDirichletLoss),
):
    alone = train(head, loss)
    for shape in (2, 1), (1, 2):
        np.testing.assert_allclose(train(head, loss, shape), alone, rtol=1e-5, atol=1e-6)
        print("same")
"""


@pytest.mark.core
@pytest.mark.skipif(BACKEND != "jax", reason="needs JAX")
def test_sharding_the_batch_or_the_classes():
    assert python("-c", SHARDED, XLA_FLAGS=TWO_DEVICES).stdout.split() == ["same"] * 6
