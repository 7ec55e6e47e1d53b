"""Which rows a model's spread is fitted to, and what the user is told about the result."""

import math
import types
import warnings
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_cc import _spread
from keras_cc._spread import Fit, Observed, Spread
from keras_cc.share_model import _network
from keras_cc.share_model._rows import Data, Recording, observe
from keras_cc.share_model._spread_layer import UNSEEN_ROWS

# With fewer validation rows than this for each of the spread's weights, training rows make up the
# number. They shape the spread, and the validation rows set its level.
_ROWS_FOR_A_WEIGHT = 4
_NOT_FINITE = (
    "The network's logits hold NaN or +inf, so no spread can be fitted. Check its inputs for "
    "missing values, and lower the learning rate if its training diverged."
)
_OTHER_REMEDIES = (
    "Check that the targets' columns are in the network's order, and that `targets` and "
    "`resolution` suit the data. Or try more `components`."
)


class Source(NamedTuple):
    """Rows that `fit` was given, and the arguments of `predict` that read them."""

    data: Data
    arguments: dict[str, Any]
    is_held_out: bool


def sources_in(given: dict[str, Any]) -> list[Source]:
    """From the arguments of `fit`, best first. It replaces each generator there, to record it."""
    training = Data(*map(given.get, Data._fields))
    validation = given.get("validation_data")
    batch_size = given.get("validation_batch_size") or given.get("batch_size")
    if validation is not None:
        validation = Data(*keras.utils.unpack_x_y_sample_weight(validation))
    elif (split := given.get("validation_split")) and hasattr(_first(training), "shape"):
        cut = math.floor(_first(training).shape[0] * (1 - split))  # As Keras cuts them.
        training, validation = training.part(slice(cut)), training.part(slice(cut, None))
    is_held_out = validation is not None and validation.x is not training.x
    if isinstance(training.x, types.GeneratorType):
        training = Data(Recording(training.x))
        given["x"] = training.x.record()
    arguments = {"batch_size": given.get("batch_size"), "steps": given.get("steps_per_epoch")}
    sources = [Source(training, arguments, False)]
    if validation is None or not is_held_out:
        return sources
    if isinstance(validation.x, types.GeneratorType):
        validation = Data(Recording(validation.x))
        given["validation_data"] = validation.x.record()
    arguments = {"batch_size": batch_size, "steps": given.get("validation_steps")}
    return [Source(validation, arguments, True), *sources]


def _first(data: Data) -> Any:
    return keras.tree.flatten(data.x)[0]


def after_fit(model: Any, sources: list[Source]) -> None:
    """With no rows to read again, the spread stays as training left it."""
    found = (pair for source in sources if (pair := (source, _read(model, source)))[1] is not None)
    source, rows = next(found, (None, None))
    if source is None or rows is None:
        return
    if not _is_finite(rows):
        warnings.warn(_NOT_FINITE, stacklevel=3)
        return
    missing = _ROWS_FOR_A_WEIGHT * model.spread.design.size - rows.weight.sum()
    others = next(found, (None, None))[1] if missing > 0 else None
    if others is not None and _is_finite(others):
        others = others._replace(weight=others.weight * min(missing / others.weight.sum(), 1))
    else:
        others = None
    origin = UNSEEN_ROWS if source.is_held_out else model._origin_of_training()
    _fit(model, rows, origin, rescale=False, for_shape=others)


def _read(model: Any, source: Source) -> Observed | None:
    data, arguments = source.data, source.arguments
    if data.y is not None:  # Arrays can be read whole.
        arguments = {**arguments, "steps": None}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Your input ran out of data")
        return observe(model, data, verbose=0, **arguments)


def calibrate(model: Any, data: Data, rescale: bool, arguments: dict[str, Any]) -> None:
    rows = observe(model, data, **arguments)
    if rows is None:
        raise ValueError("No row has targets and a positive weight. Pass some that have.")
    if not _is_finite(rows):
        raise ValueError(_NOT_FINITE)
    model.build_from_config({"classes": rows.logits.shape[1]})
    _fit(model, rows, UNSEEN_ROWS, rescale)


def _is_finite(rows: Observed) -> bool:
    return bool((rows.logits < np.inf).all())


def _fit(
    model: Any, rows: Observed, origin: int, rescale: bool, for_shape: Observed | None = None
) -> None:
    _network.warn_of_shares(model.network, rows.logits)
    design = model.spread.design
    scale, bias = _spread.fit_rescaling(rows, design.resolution is None) if rescale else (1.0, 0.0)
    rows = rows._replace(logits=rows.logits * scale + bias)
    if for_shape is None:
        fit = _spread.fit_if_worthwhile(design, rows)
    else:
        fit = _joint_fit(design, rows, for_shape)
    model.spread.rescale(scale, bias)
    model.spread.adopt(fit.weights, origin)
    remedy = _OTHER_REMEDIES
    if not rescale:
        remedy = (
            "If the network is biased or too confident, train it for longer, or call `calibrate` "
            f"with rescale=True, which corrects that. {remedy}"
        )
    if doubts := _spread.doubts(fit, rows, remedy):
        warnings.warn(doubts, stacklevel=4)


def _joint_fit(design: Spread, held_out: Observed, trained: Observed) -> Fit:
    """The training rows have a level of their own, unless their errors are the larger."""
    count = len(held_out.weight)
    trained = trained.at_most(max(_spread.most_rows(design.classes) - count, 0))
    both = Observed(*map(np.concatenate, zip(held_out, trained, strict=True)))
    is_trained = np.arange(len(both.weight))[:, None] >= count
    apart = both._replace(features=10.0 * is_trained)  # At this scale the slope is hardly shrunk.
    fit = _spread.fit_if_worthwhile(design, apart)
    if fit.slopes[0] < 0:  # That is chance, which early stopping seeks out.
        return _spread.fit_if_worthwhile(design, both)
    return fit._replace(slopes=np.zeros(0))
