"""Kernels on NumPy arrays, in blocks of one shape, so that no number of rows compiles again."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_cc._backend import IS_EAGER, Tensor

ENTRIES = 2**10


def in_fixed_blocks(
    function: Callable[..., Sequence[Tensor]], *arrays: Any, entries: int = ENTRIES
) -> list[np.ndarray]:
    """For `[..., width]` arrays of one batch shape. A block holds about `entries` of the first."""
    batch, entries = arrays[0].shape[:-1], 16 * entries if IS_EAGER else entries
    rows, step = math.prod(batch), 2 ** max(round(math.log2(entries / arrays[0].shape[-1])), 0)
    flat = [
        x.reshape(rows, x.shape[-1]) if rows else np.ones((1, x.shape[-1]), x.dtype) for x in arrays
    ]
    parts = []
    for start in range(0, len(flat[0]), step):
        places = np.arange(start, min(start + step, len(flat[0])) if IS_EAGER else start + step)
        block = (x.take(places, 0, mode="clip") for x in flat)
        parts.append(function(*(keras.ops.convert_to_tensor(x, x.dtype.name) for x in block)))
    found = (
        np.concatenate([keras.ops.convert_to_numpy(x) for x in each])
        for each in zip(*parts, strict=True)
    )
    return [x[:rows].reshape((*batch, *x.shape[1:])) for x in found]
