"""What `ShareModel` and `ShareRegressor` ask of a `Spread`, on NumPy arrays of any length."""

from typing import Any

import numpy as np

from keras_cc._checks import LARGEST_TOTAL
from keras_cc._family.blocks import in_fixed_blocks
from keras_cc._family.intervals import mixture_quantiles
from keras_cc._family.mixture_likelihood import Scored, mixture_kernel
from keras_cc._family.spread import Spread
from keras_cc._family.targets import FAULTS, targets_kernel


def score_rows(
    spread: Spread,
    targets: np.ndarray | None,
    outputs: np.ndarray,
    weights: np.ndarray,
    correction: np.ndarray | None = None,
) -> Scored:
    """`score_mixture` for `[rows, K]` arrays and one vector of weights."""
    rows = len(outputs)
    if correction is None:
        correction = np.full((rows, spread.components * spread.classes), np.nan)
    top = np.max(outputs, -1, keepdims=True)
    outputs = np.where(top == -np.inf, 0, outputs - np.where(top == -np.inf, 0, top))
    targets = np.zeros_like(outputs) if targets is None else targets
    weights, resolution = np.tile(weights, (rows, 1)), np.full((rows, 1), spread.resolution or 0)
    arrays = (np.asarray(x, "float32") for x in (targets, outputs, weights, correction, resolution))
    # Up to about a thousand rows, most of a call's cost is fixed.
    entries = min(2**12, 2**10 * spread.classes)
    return Scored(*in_fixed_blocks(mixture_kernel(spread), *arrays, entries=entries))


def components_of(spread: Spread, outputs: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Each row's log weights, and its `[components + 1, K]` logits and concentrations."""
    found = score_rows(spread, None, outputs, weights)
    shape = len(outputs), spread.components + 1, spread.classes
    return [found.log_weight, found.logits.reshape(shape), found.alpha.reshape(shape)]


def interval_of(
    spread: Spread,
    outputs: np.ndarray,
    weights: np.ndarray,
    tail: Any,
    total: np.ndarray | None,
    noise: Any = 0.0,
) -> np.ndarray:
    """`[2, rows, K]` ends, as in `mixture_quantiles`. The reserve is too light to move them."""
    log_weight, logits, alpha = (x[:, :-1] for x in components_of(spread, outputs, weights))
    ends = mixture_quantiles(np.exp(log_weight), logits, alpha, tail, total, noise)
    if spread.resolution and total is None:
        ends = np.where(
            ends <= spread.resolution, 0, np.where(ends >= 1 - spread.resolution, 1, ends)
        )
    return np.asarray(np.where((outputs == -np.inf).all(-1, keepdims=True), 0, ends))


def check_design(targets: str, components: Any) -> None:
    if targets not in ("shares", "counts"):
        raise ValueError(f'`targets` must be "shares" or "counts". Received {targets!r}.')
    if not isinstance(components, int | np.integer) or components < 1:
        raise ValueError(f"`components` must be a positive integer. Received {components!r}.")


def check_level(level: float) -> None:
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(
            f"`level` must be a number in (0, 1). Received {level}. For 90%, pass 0.9."
        )


def totals_for(total: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """A checked total for each row of a batch of this shape, as a column."""
    if total is None:
        return None
    total = np.asarray(total, float)
    total = total[..., 0] if total.shape == (*shape, 1) else total
    try:
        total = np.broadcast_to(total, shape)
    except ValueError:
        raise ValueError(
            f"`total` must be one number, or one a row: shape {shape}. Received {total.shape}."
        ) from None
    if not np.all((total >= 1) & (total <= LARGEST_TOTAL) & (total == np.round(total))):
        raise ValueError(f"`total` must be whole numbers from 1 to {LARGEST_TOTAL:,.0f}.")
    return np.asarray(total.reshape(-1, 1))


def require_targets(spread: Spread, targets: np.ndarray, outputs: np.ndarray) -> None:
    """Names what is wrong with any `[rows, K]` targets."""
    arrays = (np.asarray(x, "float32") for x in (targets, outputs))
    faults = in_fixed_blocks(targets_kernel(spread.resolution is None), *arrays, entries=2**15)[-1]
    if faults.any():
        row = int(np.flatnonzero(faults)[0])
        raise ValueError(f"{FAULTS[faults[row] - 1]} The first such row is {row}: {targets[row]}.")
