"""Exact draws."""

import math
from typing import Any

import keras
from keras import ops

from keras_cc import _backend, _sampling
from keras_cc._arrays import Tensor
from keras_cc._checks import require_supported, with_concentration


def sample(logits: Tensor, concentration: Tensor | None = None, seed: Any = None) -> Tensor:
    """One exact draw for each row, on every backend.

    >>> shares = keras_cc.ops.sample(np.zeros((5, 3), "float32"), seed=0)
    >>> tuple(shares.shape), round(float(keras.ops.sum(shares)), 4)
    ((5, 3), 5.0)

    A draw from the CC has an unbiased gradient, which takes time proportional to K**2 and is
    limited to K <= 2048. A tilted draw has none, and asking for it raises an error. If the sampler
    accepts too few proposals to finish, it raises an error, or gives NaN under XLA and `jax.jit`.

    Args:
        logits: `[..., K]`. For several draws of a row, repeat it.
        concentration: For the tilted Dirichlet. It broadcasts with the logits.
        seed: As in `keras.random`: an integer, which always gives the same draws, or a
            `SeedGenerator`, or on JAX a key. Under `jax.jit` it cannot be None.

    Returns:
        `[..., K]` shares. An absent class gets 0.
    """
    if isinstance(logits, keras.KerasTensor) or isinstance(concentration, keras.KerasTensor):
        raise ValueError(
            "`sample` takes no symbolic tensor, because a model must hold its seed. Use the layer "
            "CCSample, or call it in a layer of your own with a keras.random.SeedGenerator."
        )
    natural, seed = with_concentration(logits, concentration, "logits"), _backend.seed_from(seed)
    if concentration is None:
        return _sampling.sample(natural[0], seed)
    require_supported(natural[1], natural[0] == -math.inf)
    shape = ops.shape(natural[0])
    rows, alpha = (ops.reshape(x, (-1, shape[-1])) for x in natural)
    draws = _sampling.sample_tilted(rows, alpha, 1, seed)
    return _backend.with_gradient(ops.reshape(draws, shape), _no_gradient, *natural)


def _no_gradient(*_: Tensor) -> list[Tensor]:
    raise NotImplementedError(
        "A draw from the tilted Dirichlet has no gradient. Leave out `concentration` for the CC, "
        "whose draws have one, differentiate `mean` instead, or apply keras.ops.stop_gradient to "
        "the arguments."
    )
