"""From a user's data to the bounded sample of rows that the spread is fitted to.

Which rows are taken depends on their places in the data, and not on its batches.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_cc._checks import as_tensor
from keras_cc._outputs import single
from keras_cc._spread import Observed, most_rows, require_targets
from keras_cc.share_model._inference import Batch, per_row, read

_ENDLESS = 2**16  # A stream of unknown length is read up to this many examples.
_HELD_ENTRIES = 2**18  # Batches are checked and thinned when they hold this many.
_KEPT_EXAMPLES, _KEPT_BYTES = 2**13, 2**28  # Of a generator.


class Data(NamedTuple):
    """As `evaluate` takes it."""

    x: Any
    y: Any = None
    sample_weight: Any = None

    def part(self, index: Any) -> "Data":
        return Data(*keras.tree.map_structure(lambda a: a if a is None else a[index], tuple(self)))


class Recording:
    """Passes on a generator's batches, and keeps an evenly spaced part of them to read again."""

    def __init__(self, generator: Iterator[Any]) -> None:
        self.generator, self.stride = generator, 1
        self.kept: dict[int, Any] = {}

    def record(self) -> Iterator[Any]:
        room = 1.0
        for place, batch in enumerate(self.generator):
            if place % self.stride == 0:
                self.kept[place] = copy.deepcopy(batch)  # A generator may reuse its arrays.
                room = room - _size(batch)
            if room < 0:
                self.stride = 2 * self.stride
                # Keras learns from the first two batches which of the shapes vary.
                self.kept = {p: b for p, b in self.kept.items() if p < 2 or p % self.stride == 0}
                room = max(1 - sum(map(_size, self.kept.values())), 0.25)
            yield batch

    def replay(self) -> Iterator[Any]:
        yield from list(self.kept.values())


def _size(batch: Any) -> float:
    """The fraction of a recording that a batch fills."""
    shapes: list[Any] = [getattr(array, "shape", ()) for array in keras.tree.flatten(batch)]
    entries = sum(np.prod([size or 1 for size in shape], dtype=float) for shape in shapes)
    return float(max(max(shapes, key=len)[0] / _KEPT_EXAMPLES, 4 * entries / _KEPT_BYTES))


def observe(model: keras.Model, data: Data, **arguments: Any) -> Observed | None:
    """The network's logits and the targets, or None if no row has targets and a weight."""
    x, repeats = data.x, isinstance(data.x, Recording)
    if repeats:
        x, arguments = x.replay(), {**arguments, "steps": None}
    is_open = data.y is None and not arguments.get("steps") and not _has_length(x)
    sample = _Sample(model.targets == "counts", _ENDLESS if is_open else np.inf)
    if data.y is None:
        if data.sample_weight is not None:
            raise ValueError("Without `y`, the weights must be in the dataset, beside its targets.")
        read(model, x, True, sample.add, **arguments)
    else:
        data = _thinned(_as_arrays(data))
        sample.given, sample.weights = data.y, data.sample_weight
        read(model, data.x, False, sample.add, **arguments)
        if sample.examples != len(data.y) and not arguments.get("steps"):
            raise ValueError(f"`x` has {sample.examples} examples, but `y` has {len(data.y)}.")
    rows = sample.result()
    if rows is None:
        return None
    rows = _merged(rows) if repeats else rows
    # The weights' scale says nothing, so they add up to Kish's effective number of rows.
    return rows._replace(weight=rows.weight * rows.weight.sum() / (rows.weight @ rows.weight))


def _has_length(x: Any) -> bool:
    try:
        return len(x) >= 0
    except (TypeError, NotImplementedError):
        return False


def _as_arrays(data: Data) -> Data:
    y, weight = (_array(values) for values in data[1:])
    if weight is not None and (weight.shape[:1] != y.shape[:1]):
        raise ValueError(
            f"`sample_weight` must have a weight for each row of `y`, whose shape is {y.shape}. "
            f"Received shape {weight.shape}."
        )
    return Data(data.x, y, weight)


def _array(values: Any) -> Any:
    if isinstance(values, dict) or (isinstance(values, list | tuple) and _is_wrapped(values)):
        values = single(values, "array of targets or weights")
    return values if values is None else keras.ops.convert_to_numpy(as_tensor(values, "float32"))


def _is_wrapped(values: Any) -> bool:
    """Whether a list holds the one array of a model with one output, rather than rows."""
    return len(values) == 1 and hasattr(values[0], "shape")


def _thinned(data: Data) -> Data:
    """Only the examples that the sample would keep, where NumPy can tell which they are."""
    arrays = keras.tree.flatten(data.x)
    can_index = all(isinstance(a, np.ndarray) and len(a) == len(data.y) for a in arrays)
    # Several devices need whole batches, and a bad target must be named by its own place.
    if (
        not (can_index and data.y.ndim > 1 and (data.y >= 0).all())
        or keras.distribution.distribution()
    ):
        return data
    used = data.y.any(-1)
    if data.sample_weight is not None:
        used = used & (per_row(data.sample_weight, used.ndim) != 0)
    places = np.flatnonzero(used.reshape(len(used), -1).any(1))
    if len(places) <= (count := most_rows(data.y.shape[-1])):
        return data
    return data.part(places[_lowest(np.random.default_rng(0).random(len(places)), count)])


def _lowest(keys: np.ndarray, count: int) -> np.ndarray:
    return np.sort(np.argsort(keys)[:count])


def _merged(rows: Observed) -> Observed:
    """A generator repeats its rows in each epoch, and they count once."""
    _, first, index = np.unique(np.hstack(rows[:2]), True, True, axis=0)
    return rows.take(first)._replace(weight=np.bincount(index.ravel(), rows.weight))


class _Sample:
    """The rows with the lowest random keys, which is a uniform sample of any number of them."""

    def __init__(self, are_counts: bool, most_examples: float) -> None:
        self.are_counts, self.most_examples = are_counts, most_examples
        self.given: Any = None  # The targets and the weights, if they are not in the batches.
        self.weights: Any = None
        self.examples = self.rows = self.entries = 0
        self.rng = np.random.default_rng(0)
        self.waiting: list[tuple[np.ndarray, ...]] = []
        self.kept: list[np.ndarray] = []  # Logits, targets, weights and keys.

    def add(self, batch: Batch) -> bool:
        """Returns whether enough has been read."""
        part = slice(self.examples, self.examples + len(batch.logits))
        if self.given is not None and part.stop > len(self.given):
            raise ValueError(
                f"`x` has {part.stop} examples or more, but `y` has {len(self.given)}."
            )
        if self.weights is not None:
            weight = per_row(self.weights[part], batch.mask.ndim)
            batch = batch._replace(weight=batch.weight * weight)
        self.waiting.append(batch.rows(None if self.given is None else self.given[part]))
        self.examples, self.entries = part.stop, self.entries + batch.logits.size
        if self.entries > _HELD_ENTRIES:
            self._thin()
        return self.examples >= self.most_examples

    def result(self) -> Observed | None:
        if self.waiting:
            self._thin()
        return Observed.plain(*self.kept[:3]) if self.kept and len(self.kept[0]) else None

    def _thin(self) -> None:
        logits, targets, weight = map(np.concatenate, zip(*self.waiting, strict=True))
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise ValueError("The spread needs sample weights that are finite and not negative.")
        targets = np.where(weight[:, None] > 0, targets, 0)
        require_targets(self.are_counts, targets, logits, self.rows)
        used = targets.any(1)
        new = [logits[used], targets[used], weight[used].astype(float), self.rng.random(used.sum())]
        both = list(map(np.concatenate, zip(self.kept, new, strict=True))) if self.kept else new
        chosen = _lowest(both[-1], most_rows(logits.shape[1]))
        self.kept = [values[chosen] for values in both]
        self.rows, self.waiting, self.entries = self.rows + len(logits), [], 0
