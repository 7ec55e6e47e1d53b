"""What differs between Keras backends. Each module supplies the same functions.

`run(kernel, *arrays, portable=False)`
    Calls a kernel, compiled where the backend can, with no gradient. The first
    array is `[..., K]` and the others start with the same batch shape. The kernel
    sees one batch axis, and returns a tuple of arrays that start with it. With
    `portable`, a graph gets the kernel's plain operations, for runtimes without XLA.
`with_gradient(value, rule, *arrays)`
    Returns `value` with the gradients `rule(upstream, *arrays)`, one for each
    array. The rule is itself differentiated for higher derivatives.
`pullback(function, upstream, *arrays)`
    The gradients of `sum(upstream * function(*arrays))`.
`require(condition, message)`
    Raises unless `condition` is all true, wherever an assertion can run.
`length(array, axis)`
    The size of an axis, even where the rank is not known until run time.
`num_replicas()`
    The number of replicas whose losses Keras adds up, rather than averages.
`softmax_input(tensor)`
    The logits that `tensor` is the softmax of, if that is on record, else None.
"""

import keras

from keras_cc._backend.common import Kernel as Kernel
from keras_cc._backend.common import Tensor as Tensor

BACKEND = keras.backend.backend()

if BACKEND == "tensorflow":
    from keras_cc._backend import tensorflow as _module
elif BACKEND == "jax":
    from keras_cc._backend import jax as _module  # type: ignore[no-redef]
elif BACKEND == "torch":
    from keras_cc._backend import torch as _module  # type: ignore[no-redef]
else:
    raise ImportError(
        f"keras_cc does not support the Keras backend {BACKEND!r}. Set the environment "
        "variable KERAS_BACKEND to 'tensorflow', 'jax' or 'torch' before importing Keras."
    )

run = _module.run
with_gradient = _module.with_gradient
pullback = _module.pullback
require = _module.require
length = _module.length
num_replicas = _module.num_replicas
softmax_input = _module.softmax_input


def require_tensorflow(feature: str) -> None:
    """Refuses a feature that is built on TensorFlow Probability."""
    if BACKEND != "tensorflow":
        raise ImportError(
            f"{feature} needs TensorFlow, but the Keras backend is {BACKEND!r}. Set "
            "KERAS_BACKEND=tensorflow before importing Keras. The ops, the loss, the "
            "head, the mean, the metrics and the trainer work on every backend."
        )
