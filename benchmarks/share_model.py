"""The time of a ShareModel's epoch, over cross-entropy's on the same network.

The network has 32 inputs and 64 hidden units, and the batch 256 rows. It runs on the backend that
KERAS_BACKEND names.
"""

import time
from typing import Any

import keras
import numpy as np
import pandas as pd
from timing import arguments, save

from keras_cc import ShareModel

SHAPES = [(10_000, 10), (10_000, 100), (100_000, 10), (10_000, 1000)]


def epoch_times(model: keras.Model, x: np.ndarray, y: np.ndarray) -> Any:
    ends: list[float] = []
    clock = keras.callbacks.LambdaCallback(on_epoch_end=lambda *_: ends.append(time.perf_counter()))
    model.fit(x, y, 256, 2 if len(x) > 10_000 else 4, 0, [clock])
    return np.diff(ends)


def measure(rows: int, size: int, rounds: int) -> dict[str, float]:
    rng = np.random.default_rng(0)
    x = np.asarray(rng.normal(size=(rows, 32)), "float32")
    y = rng.gamma(2 * np.exp(x @ rng.normal(0, 0.15, (32, size))))
    y = np.asarray(
        y / y.sum(1, keepdims=True) * (y > 0.05), "float32"
    )  # A few in a hundred are zeros.

    def network() -> keras.Model:
        parts = keras.Input((32,)), keras.layers.Dense(64, "relu"), keras.layers.Dense(size)
        return keras.Sequential(parts)

    models = {"cross-entropy": network(), "one component": ShareModel(network(), components=1)}
    models["default"] = ShareModel(network())
    times: dict[str, list[float]] = {name: [] for name in models}
    for name, model in models.items():
        loss = keras.losses.CategoricalCrossentropy(from_logits=True)
        model.compile("adam", loss if name == "cross-entropy" else None)
    for _ in range(rounds):
        for name, model in models.items():
            times[name].extend(epoch_times(model, x, y))
    base, *others = (float(np.median(values)) for values in times.values())
    return {"cross-entropy, ms": 1000 * base} | {
        n: t / base for n, t in zip(list(models)[1:], others, strict=True)
    }


def main() -> None:
    args = arguments(__doc__)
    shapes = [(300, 3)] if args.quick else SHAPES
    table = pd.DataFrame({shape: measure(*shape, 1 if args.quick else 3) for shape in shapes})
    save(table.T.rename_axis(["rows", "K"]), args, f"share_model_{keras.backend.backend()}")


if __name__ == "__main__":
    main()
