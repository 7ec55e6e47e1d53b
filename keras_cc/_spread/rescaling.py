"""A temperature and a bias for each class, by cross-entropy."""

import numpy as np
from scipy import optimize, special

from keras_cc._spread.fitting import Observed
from keras_cc._spread.moments import dispersion_of, row_variance

_PRIOR_SCALE = 3.0  # It keeps them finite, as for a class that never occurs.


def fit_rescaling(rows: Observed, are_counts: bool) -> tuple[float, np.ndarray]:
    """The `scale` and the `bias` with which `scale * logits + bias` predicts the rows best."""
    shares, total = rows.shares(), rows.totals(are_counts)
    absent = rows.logits == -np.inf
    logits = np.where(absent, 0, rows.logits - rows.logits.max(1, keepdims=True).astype(float))

    def log_mean(point: np.ndarray) -> np.ndarray:
        rescaled = np.where(absent, -np.inf, np.exp(point[0]) * logits + point[1:])
        return np.asarray(special.log_softmax(rescaled, 1))

    def objective(point: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_mean(point)
        divergence = special.xlogy(shares, shares) - shares * np.where(absent, 0, logs)
        residual = weight[:, None] * (np.exp(logs) - shares)
        gradient = np.append(np.exp(point[0]) * np.vdot(residual, logits), residual.sum(0))
        prior = point / _PRIOR_SCALE**2
        return weight @ divergence.sum(1) + point @ prior / 2, gradient + prior

    point = np.zeros(1 + shares.shape[1])
    bounds = [(-20, 20), *[(None, None)] * shares.shape[1]]
    for _ in range(3):  # The rows' precision depends on the errors that are left.
        dispersion = dispersion_of(shares, np.exp(log_mean(point)), total, rows.weight)
        weight = rows.weight / row_variance(dispersion, total)
        point = optimize.minimize(objective, point, (weight,), "L-BFGS-B", True, bounds=bounds).x
    return float(np.exp(point[0])), point[1:]
