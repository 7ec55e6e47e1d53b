"""New rows from a mixture of tilted Dirichlets, on NumPy arrays."""

import numpy as np
from keras import ops
from scipy import special

from keras_cc import _sampling
from keras_cc._backend import bucket_of

_ENTRIES = 2**14  # Of each call of the sampler, which then compiles once for each K.


def draw_shares(
    log_weight: np.ndarray,
    logits: np.ndarray,
    alpha: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """`[count, rows, K]` shares, for the arrays of `Forecast.components`."""
    rows, _, size = logits.shape
    bounds = special.softmax(log_weight.astype(float), 1).cumsum(1)[:, :-1]
    component = (rng.random((count, rows, 1)) > bounds).sum(-1).ravel()
    shares, step = np.empty((count * rows, size)), bucket_of(max(_ENTRIES // size, 1), size)
    for start in range(0, len(shares), step):
        places = np.arange(start, min(start + step, len(shares)))
        padded = np.resize(places, step)
        own = padded % rows, component[padded]
        seed = ops.convert_to_tensor(rng.integers(2**30, size=2), "int32")
        draws = _sampling.sample_tilted(
            ops.convert_to_tensor(logits[own]), ops.convert_to_tensor(alpha[own]), 1, seed
        )
        shares[places] = ops.convert_to_numpy(draws)[: len(places)]
    return np.asarray(shares / shares.sum(1, keepdims=True)).reshape(count, rows, size)


def as_recorded(shares: np.ndarray, resolution: float | None) -> np.ndarray:
    """With zeros below the resolution. A row keeps its largest share in any case."""
    if resolution is None:
        return shares
    shares = np.where((shares <= resolution) & (shares < shares.max(-1, keepdims=True)), 0, shares)
    return np.asarray(shares / shares.sum(-1, keepdims=True))


def draw_counts(shares: np.ndarray, total: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For `[count, rows, K]` shares and `[rows, 1]` totals."""
    if np.isnan(shares).any():
        raise ValueError("A prediction is NaN, so it has no counts. Check the inputs for NaN.")
    return rng.multinomial(total[:, 0].astype(int), shares)
