"""Draws from the CC and from the tilted Dirichlet, and their seeds."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc._backend import Tensor
from keras_cc._checks import dtype_of, is_supported, widest_float
from keras_cc._sampling.envelopes import ENVELOPES
from keras_cc._sampling.gradients import GRADIENTS
from keras_cc._sampling.rejection import GAMMA, draw


def check_options(sampler: Any, gradient: Any) -> None:
    for name, choice, choices in ("sampler", sampler, ENVELOPES), ("gradient", gradient, GRADIENTS):
        if choice not in choices:
            raise ValueError(f"`{name}` must be one of {list(choices)}. Received {choice!r}.")


def seed_from(seed: Any) -> Tensor:
    """A hashed seed, from whatever `keras.random` takes."""
    seed = int(seed) if isinstance(seed, np.integer) else seed
    return keras.random.randint((2,), 0, 2**31 - 1, "int32", seed)


def sample(
    logits: Tensor, seed: Tensor, sampler: str = "auto", gradient: str = "implicit"
) -> Tensor:
    """One draw from the CC for each row of `[..., K]` logits."""
    shape = ops.shape(logits)
    draws = GRADIENTS[gradient](sampler, ops.reshape(logits, (-1, shape[-1])), 1, seed)
    return ops.reshape(draws, shape)


def tilted_rows(logits: Tensor, alpha: Tensor) -> list[Tensor]:
    """The parameters as the sampler takes them. A concentration out of range gives NaN."""
    logits, alpha = (ops.cast(x, widest_float()) for x in (logits, alpha))
    alpha = ops.where(logits == -math.inf, 1.0, alpha)
    return [ops.where(is_supported(alpha), logits, math.nan), alpha]


def sample_tilted(logits: Tensor, alpha: Tensor, count: Tensor, seed: Tensor) -> Tensor:
    """`[count * rows, K]` draws with no gradient. One too small for the dtype is rounded up."""
    dtype = str(dtype_of(logits))
    draws = draw(GAMMA, tilted_rows(logits, alpha), count, seed)
    tiny, present = float(np.finfo(dtype).tiny), ops.tile(logits != -math.inf, [count, 1])
    return ops.cast(ops.where(present & (draws < tiny), tiny, draws), dtype)
