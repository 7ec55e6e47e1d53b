"""What a fitted spread says of some rows, on NumPy arrays of any length."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_cc import _sampling
from keras_cc._spread.design import Spread
from keras_cc._spread.draws import as_recorded, draw_counts, draw_shares
from keras_cc._spread.likelihood import score_rows
from keras_cc._spread.marginals import Marginals

_BLOCK = 2**14  # The entries that are worked on at a time, which bounds the memory.


class Forecast(NamedTuple):
    """The distribution of each row. Totals are `[rows, 1]`, and targets `[rows, K]`."""

    design: Spread
    logits: np.ndarray
    weights: np.ndarray  # One vector, or one for each row.
    verbose: int = 0  # Of a progress bar.

    def components(self) -> list[np.ndarray]:
        """Each row's log weights, and its `[components + 1, K]` logits and concentrations."""
        found = score_rows(self.design, None, self.logits, self.weights)
        shape = len(self.logits), self.design.components + 1, self.design.classes
        return [found.log_weight, found.logits.reshape(shape), found.alpha.reshape(shape)]

    def log_likelihood(self, targets: np.ndarray) -> np.ndarray:
        def score(block: Forecast, targets: np.ndarray) -> np.ndarray:
            return np.asarray(0 - score_rows(self.design, targets, *block[1:3]).loss)

        return np.concatenate(list(self._in_blocks(score, targets)))

    def interval(self, tail: Any, total: np.ndarray | None, noise: Any = None) -> np.ndarray:
        """`[2, rows, K]` ends, each with the probability `tail` beyond it."""

        def ends_of(block: Forecast, tail: Any, total: Any, noise: Any) -> np.ndarray:
            return block._marginals(total, noise).quantiles(tail, 1 - tail)

        tails = np.broadcast_to(tail, (len(self.logits), 1))
        ends = np.concatenate(list(self._in_blocks(ends_of, tails, total, noise)), 1)
        if (resolution := self.design.resolution) and total is None:
            ends = np.where(ends <= resolution, 0, np.where(ends >= 1 - resolution, 1, ends))
        return np.where(self._is_empty(), 0, ends)

    def sample(self, count: int, total: np.ndarray | None, seed: Any) -> np.ndarray:
        """`[count, rows, K]` shares or counts. The `seed` is as in `keras.random`."""
        rng = np.random.default_rng(keras.ops.convert_to_numpy(_sampling.seed_from(seed)))

        def draws_of(block: Forecast, total: np.ndarray | None) -> np.ndarray:
            log_weight, logits, alpha = block.components()
            shares = draw_shares(log_weight, logits, alpha, count, rng)
            if total is None:
                shares = as_recorded(shares, self.design.resolution)
            else:
                shares = draw_counts(shares, total, rng)
            return np.where(block._is_empty(), 0, shares)

        return np.concatenate(list(self._in_blocks(draws_of, total)), 1)

    def inside(self, targets: np.ndarray, level: float) -> np.ndarray:
        """Each share's chance to be in its interval, under the randomized probability transform.

        A zero or a count spans a range of the distribution function, of which a part may be inside.
        Padding, and a share that cannot vary, get NaN.
        """
        below, up_to = np.concatenate(list(self._in_blocks(Forecast._span, targets)), 1)
        lowest, highest = (1 - level) / 2, (1 + level) / 2
        overlap = np.minimum(up_to, highest) - np.maximum(below, lowest)
        is_a_range = up_to > below
        chance = np.where(
            is_a_range,
            overlap.clip(0) / np.where(is_a_range, up_to - below, 1),
            overlap >= up_to - below,
        )
        return np.where(targets.any(1, keepdims=True) & ~np.isnan(below), chance, np.nan)

    def _span(self, targets: np.ndarray) -> np.ndarray:
        """The distribution function just below each target, and at it."""
        total = targets.sum(1, keepdims=True, dtype=float)
        total = np.where(total > 0, total, 1)
        if (resolution := self.design.resolution) is None:
            return self._marginals(total).cdf(targets - 1, targets)
        shares = targets / total
        below = np.where(shares <= resolution, -1, np.minimum(shares, 1 - resolution))
        up_to = np.where(shares >= 1 - resolution, 1, np.maximum(shares, resolution))
        return self._marginals(None).cdf(below, up_to)

    def _marginals(self, total: np.ndarray | None, noise: Any = None) -> Marginals:
        """The reserve is too light to matter here."""
        log_weight, logits, alpha = (x[:, :-1] for x in self.components())
        return Marginals(np.exp(log_weight), logits, alpha, total, 0 if noise is None else noise)

    def _is_empty(self) -> np.ndarray:
        return np.asarray((self.logits == -np.inf).all(-1, keepdims=True))

    def _in_blocks(self, function: Callable[..., Any], *arrays: Any) -> Iterator[Any]:
        """`function` of each block of rows, and of its part of each array that is not None."""
        rows, step = len(self.logits), max(_BLOCK // self.design.classes, 1)
        weights = np.broadcast_to(self.weights, (rows, self.design.size))
        starts = range(0, max(rows, 1), step)
        bar = keras.utils.Progbar(len(starts), verbose=self.verbose, unit_name="block")
        for start in starts:
            part = slice(start, start + step)
            block = Forecast(self.design, self.logits[part], weights[part])
            yield function(block, *(None if x is None else x[part] for x in arrays))
            bar.add(1)


def mean_coverage(inside: np.ndarray, weight: Any = 1.0) -> np.ndarray:
    """The mean of each column of `Forecast.inside`; NaN for one with no value."""
    counted = np.where(np.isnan(inside), 0, np.reshape(weight, (-1, 1)))
    with np.errstate(invalid="ignore"):
        return np.asarray((counted * np.nan_to_num(inside)).sum(0) / counted.sum(0))
