"""A bounded sample of the rows that pass through a model, to fit the spread to."""

import threading

import numpy as np

from keras_cc._spread import Observed, require_weights

ENDLESS = 2**16  # A stream of unknown length is read up to this many examples.
_WAITING_ENTRIES = 2**18


class RowSample:
    """Keeps the rows with the lowest random keys: a uniform sample, however many rows there are.

    Which rows it keeps depends on their order, and not on their batches.

    Args:
        most_entries: The limit on rows times classes.
        most_rows: The limit on rows. At least 32 are kept in any case.
    """

    def __init__(self, most_entries: int, most_rows: float = np.inf) -> None:
        self.most_entries, self.most_rows = most_entries, most_rows
        self.examples = 0  # How many have passed.
        self._rng, self._lock = np.random.default_rng(0), threading.Lock()
        # Each part holds logits, targets, weights, the numbers of the examples, and keys.
        self._parts: list[tuple[np.ndarray, ...]] = []
        self._new_entries = 0

    def add(self, logits: np.ndarray, targets: np.ndarray, weight: np.ndarray) -> None:
        """Takes a batch of `[examples, ..., K]` logits and targets, and a weight for each row."""
        used = (weight != 0) & targets.any(-1)
        with self._lock:  # Each device's step may run on a thread of its own.
            example = self.examples + np.nonzero(used)[0]
            keys = self._rng.random(len(example))
            self._parts.append((logits[used], targets[used], weight[used], example, keys))
            self.examples = self.examples + len(logits)
            self._new_entries = self._new_entries + logits.size
            if self._new_entries > max(_WAITING_ENTRIES, self.most_entries // 2):
                self._thin()

    def rows(self, start: int = 0, stop: float = np.inf) -> Observed | None:
        """Returns the sample's rows from this range of examples, or None if there are none."""
        if not self._parts:
            return None
        self._thin()
        logits, targets, weight, example, _ = self._parts[0]
        require_weights(weight)
        rows = Observed.plain(logits, targets, weight.astype(float))
        rows = rows.take((start <= example) & (example < stop))
        return rows.with_effective_weights() if len(rows.weight) else None

    def _thin(self) -> None:
        joined = [np.concatenate(values) for values in zip(*self._parts, strict=True)]
        count = int(np.clip(self.most_entries // joined[0].shape[1], 32, self.most_rows))
        kept = np.sort(np.argsort(joined[-1])[:count])
        self._parts, self._new_entries = [tuple(values[kept] for values in joined)], 0


def has_length(data: object) -> bool:
    """Returns whether the data is known to end."""
    try:
        return len(data) >= 0  # type: ignore[arg-type]
    except (TypeError, NotImplementedError):
        return False
