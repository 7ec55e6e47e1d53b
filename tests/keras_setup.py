"""The settings and the fixture for every test that runs beside Keras."""

import gc

import hypothesis
import keras
import pytest

# Torch runs the kernels uncompiled, so each example takes far longer there.
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=8 if keras.backend.backend() == "torch" else 40,
    database=None,
)
hypothesis.settings.load_profile("seeded")

if keras.backend.backend() == "tensorflow":
    import tensorflow as tf

    # An iterator's end can wait for its autotuner, which sleeps for as long as the first step took.
    untuned, iterate = tf.data.Options(), tf.data.Dataset.__iter__
    untuned.autotune.enabled = False
    tf.data.Dataset.__iter__ = lambda dataset: iterate(dataset.with_options(untuned))


@pytest.fixture(autouse=True)
def _fresh_keras_state():
    keras.utils.set_random_seed(0)
    yield
    keras.config.set_dtype_policy("float32")
    # Traced graphs pile up, and each full collection would walk them all.
    gc.collect()
    gc.freeze()
