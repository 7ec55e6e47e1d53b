"""The size of the errors about a mean, in the units of cross-entropy's quasi-likelihood.

A row's shares are taken to have the covariance `variance * (diag(m) - m m')`. For exact shares that
variance is the dispersion, which is 1 / (1 + A) for a Dirichlet with a total concentration of A.
"""

from typing import Any

import numpy as np

_SMALLEST = 1e-9  # Below that of any concentration that the kernels take.


def row_variance(dispersion: float, total: np.ndarray) -> np.ndarray:
    """Returns the variance of rows of counts with these totals. Exact shares have infinite ones."""
    return np.asarray(dispersion + (1 - dispersion) / total)


def dispersion_of(
    shares: np.ndarray, mean: np.ndarray, total: np.ndarray, weight: np.ndarray, kept: Any = 1.0
) -> float:
    """Estimates the dispersion by the moments of Williams (1982).

    `kept` is the part of the errors' variance that a fit leaves in its residuals.
    """
    seen, unit = ((shares - mean) ** 2).sum(1), kept * (1 - (mean**2).sum(1))
    dispersion, sampling = 1.0, 1 / total
    for _ in range(8):  # Each row weighs by its precision, which depends on the estimate.
        precision = weight * (1 - sampling) / row_variance(dispersion, total) ** 2
        excess, reach = precision @ (seen - unit * sampling), precision @ (unit * (1 - sampling))
        dispersion = float(np.clip(excess / reach, _SMALLEST, 1)) if reach > 0 else 1.0
    return dispersion
