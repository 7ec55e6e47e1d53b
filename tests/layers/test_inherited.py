"""What the heads inherit from Dense."""

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from keras_cc import CCHead, CCLoss, CCMean, TiltedDirichletHead, TiltedDirichletMean
from tests.helpers import array

X = np.random.default_rng(0).normal(size=(8, 4)).astype("float32") / 2
PRESENT = np.arange(24).reshape(8, 3) % 5 > 0
HEADS = {
    "cc": (lambda **k: CCHead(3, **k), CCMean),
    "pinned": (lambda **k: CCHead(3, pin_last=True, **k), CCMean),
    "tilted": (
        lambda **k: TiltedDirichletHead(3, "mean", kernel_initializer="he_normal", **k),
        TiltedDirichletMean,
    ),
}


def build(name, **options):
    inputs = [keras.Input((4,)), keras.Input((3,), dtype="bool")]
    head = HEADS[name][0](**options)
    return keras.Model(inputs, HEADS[name][1]()(head(inputs[0], present=inputs[1]))), head


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


ROUTES = {
    "model": lambda model, head, mode: model.quantize(mode),
    "layer": lambda model, head, mode: head.quantize(mode),
    "policy": lambda model, head, mode: setattr(head, "dtype_policy", f"{mode}_from_float32"),
}


@pytest.mark.parametrize(
    ("name", "route", "mode"),
    [
        pytest.param("cc", "model", "int8", marks=pytest.mark.core),
        pytest.param("tilted", "layer", "int8", marks=pytest.mark.core),
        ("cc", "layer", "int4"),
        ("pinned", "policy", "int8"),
        ("cc", "layer", "float8"),
    ],
)
def test_quantization_keeps_the_link(name, route, mode, tmp_path):
    model, head = build(name)
    if name == "tilted":
        head.spread.set_weights([np.float32([0.1, 0, -0.1]), np.float32(0.1)])
    before = array(model([X, PRESENT]))
    ROUTES[route](model, head, mode)
    assert head.quantization_mode == mode
    after = array(model([X, PRESENT]))
    assert_allclose(after, before, atol={"int8": 0.02, "int4": 0.15, "float8": 0.08}[mode])
    assert_array_equal(after > 0, PRESENT)
    assert_allclose(array(reloaded(model, tmp_path)([X, PRESENT])), after, atol=1e-6)


def test_a_quantized_policy_is_kept_without_its_half_precision():
    assert build("cc", dtype="int8_from_mixed_bfloat16")[1].dtype_policy.name == "int8_from_float32"
    assert build("cc", dtype="int8_from_float32")[1].kernel.dtype == "int8"
    head = build("cc")[1]
    head.dtype_policy = "mixed_bfloat16"
    assert array(head(X)).dtype == "float32"


@pytest.mark.parametrize("name", HEADS)
def test_lora(name, tmp_path):
    model, head = build(name)
    head.enable_lora(2)
    before = array(model([X, PRESENT]))
    head.lora_kernel_b.assign(np.random.default_rng(1).normal(size=head.lora_kernel_b.shape) / 9)
    after = array(model([X, PRESENT]))
    assert np.abs(after - before).max() > 0.01
    assert_allclose(array(reloaded(model, tmp_path)([X, PRESENT])), after, atol=1e-5)


@pytest.mark.core
def test_the_activity_regularizer_skips_absent_classes():
    head = CCHead.from_config(
        CCHead(3, activity_regularizer=keras.regularizers.L2(1e-4)).get_config()
    )
    twin = keras.layers.Identity(activity_regularizer=keras.regularizers.L2(1e-4))
    twin(np.where(PRESENT, array(head(X, present=PRESENT)), 0))
    assert_allclose(array(head.losses[0]), array(twin.losses[0]), rtol=1e-6)
    inputs = [keras.Input((4,)), keras.Input((3,), dtype="bool")]
    model = keras.Model(inputs, head(inputs[0], present=inputs[1]))
    model.compile("adam", CCLoss())
    assert np.isfinite(
        model.fit([X, PRESENT], 1.0 * PRESENT, epochs=2, verbose=0).history["loss"]
    ).all()


def test_units_is_refused():
    with pytest.raises(ValueError, match="takes no `units`"):
        CCHead(3, units=3)
