"""How far predicted probabilities can be trusted."""

import numpy as np

BINS = 15


def scores(probabilities: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    """Returns the accuracy in percent, the log loss, and the expected calibration error.

    They are NaN if any probability is.
    """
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
