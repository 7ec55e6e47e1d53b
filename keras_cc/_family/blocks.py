"""Kernels on NumPy arrays, in blocks of one shape, so that no number of rows compiles again."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import numpy as np

from keras_cc._backend import IS_EAGER, Tensor, bucket_of

ENTRIES = 2**10
_MOST_THREADS = 8


def in_fixed_blocks(
    function: Callable[..., Sequence[Tensor]], *arrays: Any, entries: int = ENTRIES
) -> list[np.ndarray]:
    """For `[..., width]` arrays of one batch shape. A block holds about `entries` of the first."""
    batch, entries = arrays[0].shape[:-1], 16 * entries if IS_EAGER else entries
    rows, width = math.prod(batch), arrays[0].shape[-1]
    step = bucket_of(max(2 * entries // (3 * width), 1), width)  # So `run` adds no padding.
    flat = [
        x.reshape(rows, x.shape[-1]) if rows else np.ones((1, x.shape[-1]), x.dtype) for x in arrays
    ]
    count = len(flat[0])

    def run(start: int) -> list[np.ndarray]:
        places = np.arange(start, min(start + step, count) if IS_EAGER else start + step)
        block = (x.take(places, 0, mode="clip") for x in flat)
        results = function(*(keras.ops.convert_to_tensor(x, x.dtype.name) for x in block))
        return [keras.ops.convert_to_numpy(x) for x in results]

    parts, starts = [run(0)], range(step, count, step)  # The first block compiles.
    if IS_EAGER or len(starts) < 2:
        parts.extend(map(run, starts))
    else:  # XLA gives so small a block one core.
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            parts.extend(pool.map(run, starts))
    found = map(np.concatenate, zip(*parts, strict=True))
    return [x[:rows].reshape((*batch, *x.shape[1:])) for x in found]
