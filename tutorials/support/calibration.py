"""How far predicted probabilities can be trusted."""

from collections.abc import Callable
from typing import Any

import numpy as np

BINS = 15


def scores(probabilities: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Accuracy in percent, log loss, and the expected calibration error. NaN if any is NaN."""
    if not np.isfinite(probabilities).all():
        return dict.fromkeys(["accuracy", "log loss", "calibration error"], np.nan)
    confidence, right = probabilities.max(1), probabilities.argmax(1) == labels
    bins = np.minimum((confidence * BINS).astype(int), BINS - 1)
    with np.errstate(divide="ignore"):
        log_loss = -np.log(probabilities[np.arange(len(labels)), labels]).mean()
    return {
        "accuracy": float(100 * right.mean()),
        "log loss": float(log_loss),
        "calibration error": float(
            np.abs(np.bincount(bins, confidence - right)).sum() / len(labels)
        ),
    }


def inside(interval: Callable[[float], Any], shares: np.ndarray) -> np.ndarray:
    """Each share's chance to be in its 90% interval under the randomized probability transform.

    A value that has a probability of its own, such as a zero, may lie partly inside. The transform
    is read off 40 quantiles, from `interval(level)`.
    """
    ends = np.concatenate([interval(level) for level in np.arange(0.025, 1, 0.05)])
    below, up_to = (ends < shares - 1e-9).mean(0), (ends <= shares + 1e-9).mean(0)
    slack = np.where(below == up_to, 0.0125, 0)
    low, high = below - slack, up_to + slack
    return np.asarray((np.minimum(high, 0.95) - np.maximum(low, 0.05)).clip(0) / (high - low))
