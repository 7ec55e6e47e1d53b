"""Raises the error that a compiled step cannot."""

import math
from typing import Any

import keras

from keras_cc._spread import FAULTS


class Watcher(keras.callbacks.Callback):
    """An infinite loss stands for bad targets."""

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.on_test_end(logs)

    def on_test_end(self, logs: Any = None) -> None:
        if (logs or {}).get("loss") == math.inf:
            causes = FAULTS[2:] + FAULTS[:2] if self.model.targets == "counts" else FAULTS[:2]
            raise ValueError(
                "A batch held bad targets, which moved no weight. log_likelihood(x, y) names the "
                "first such row, and which of these is its fault.\n- " + "\n- ".join(causes)
            )
