"""Tells the user what a compiled step cannot."""

import math
import warnings
from typing import Any

import keras
import numpy as np

from keras_cc._checks import CONCENTRATIONS
from keras_cc._family import FAULTS

_UNSETTLED = 0.35  # The log of a factor in the concentration: about 20% in an interval's width.
_NARROWING = 0.06  # Likewise in the width, over the last sixth of the epochs.


class Watcher(keras.callbacks.Callback):
    """Raises for bad targets, and warns if a fit ends before the spread has settled."""

    def on_train_begin(self, logs: Any = None) -> None:
        self.losses: list[float] = []
        if steps := self.params.get("steps"):  # The prior counts once in an epoch.
            self.model.spread.steps.assign(float(steps))

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self.on_test_end(logs)
        self.losses.append(logs.get("val_loss", logs["loss"]))

    def on_test_end(self, logs: Any = None) -> None:
        if (logs or {}).get("loss") == math.inf:
            causes = FAULTS[2:] + FAULTS[:2] if self.model.targets == "counts" else FAULTS[:2]
            raise ValueError(
                "A batch held bad targets, which moved no weight. log_likelihood(x, y) names the "
                "first such row, and which of these is its fault.\n- " + "\n- ".join(causes)
            )

    def on_train_end(self, logs: Any = None) -> None:
        spread = self.model.spread
        if not (spread.built and spread.trainable):
            return
        weights, distance = spread.design.split(spread.values()), spread.unsettled()
        highest = math.exp(min(weights.level[0] + weights.classes.max(), 30))
        if spread.resolution and highest > spread.design.highest / 2:
            message = (
                "The concentration is at its upper bound, so the intervals are wider than the "
                "errors. Are the targets constant, or a function of the inputs? To model changes "
                "of under 0.01%, fit their differences with another loss."
            )
        elif highest < 2 * CONCENTRATIONS[0]:
            message = (
                "The concentration is at its lower bound: nearly every row is all one class. For "
                'single labels or votes, pass targets="counts".'
            )
        elif abs(distance) > _UNSETTLED:
            message = (
                "The spread was still moving when the fit ended, so the intervals are too "
                f"{'wide' if distance > 0 else 'narrow'}. Train for more epochs, or with smaller "
                "batches. To train the spread alone, set network.trainable = False and compile."
            )
        elif self._fall() > _NARROWING * (spread.design.classes - 1):
            message = (
                "The spread was still moving when the fit ended, because the network was still "
                "learning. So the intervals are wider than they need be. Train for more epochs or "
                "at a higher rate, with validation data to stop on."
            )
        else:
            return
        warnings.warn(message, stacklevel=2)

    def _fall(self) -> float:
        """How far the loss fell from the last sixth but one to the last; 0 if that may be noise."""
        span = len(self.losses) // 6
        before, after = self.losses[-2 * span : -span], self.losses[-span:]
        return (
            float(np.mean(before) - np.mean(after))
            if span > 2 and max(after) < min(before)
            else 0.0
        )
