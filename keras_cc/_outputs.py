"""What a model's outputs mean, and the step from them to shares or to a distribution.

There are three kinds of evidence: the loss, the model's graph, and its outputs on a batch.
"""

import dataclasses
import warnings
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_cc import _backend, _family
from keras_cc._backend import Tensor
from keras_cc._checks import RESOLUTION, as_tensor
from keras_cc._marks import (
    ETA,
    LAMBDA,
    SHARES,
    SOFTMAX,
    TILTED,
    kind_of_tensor,
    looks_like_shares,
    mark_of,
)
from keras_cc.layers import (
    CCHead,
    CCMean,
    SharesLayer,
    TiltedDirichletHead,
    TiltedDirichletMean,
    Unsmoothed,
)
from keras_cc.losses import CCLoss, SoftmaxCCLoss, TiltedDirichletLoss, cc_loss

LOGITS = "logits"  # Of some kind, which only the loss can tell.
# Layers that leave the kind of their input as it is.
_PASSIVE = (layers.Identity, layers.Dropout, layers.Permute, layers.Reshape, layers.Flatten)
_LINEAR = (layers.Dense, layers.EinsumDense, layers.Conv1D, layers.Conv2D, layers.Conv3D)
_ON_SHARES = ("categorical_crossentropy", "kl_divergence")


@dataclasses.dataclass(frozen=True)
class Meaning:
    """A kind of outputs from `_marks`, or None if unknown, and the smoothing to undo."""

    kind: str | None
    axis: int = -1
    smoothing: float = 0.0

    def shares_layer(self) -> keras.Layer:
        """The layer from the outputs to the predicted shares, fit for export."""
        if self.kind in (ETA, LAMBDA):
            return CCMean(self.kind == ETA, self.smoothing, portable=True, axis=self.axis)
        if self.kind == TILTED:
            return TiltedDirichletMean(self.smoothing, self.axis)
        if self.smoothing:
            return Unsmoothed(self.smoothing, self.kind == SOFTMAX, self.axis)
        if self.kind == SOFTMAX and self.axis != -1:
            return layers.Softmax(self.axis, dtype="float32")
        # A Softmax layer would take a mask of positions for a mask of classes.
        return layers.Activation(self.kind, dtype="float32")


def single(structure: Any, what: str) -> Any:
    """The one item in a list, a dict or no container."""
    items = keras.tree.flatten(structure)
    if len(items) != 1:
        raise ValueError(
            f"Expected one {what}. Received {len(items)}. For a model with several outputs, "
            "wrap it in a keras.Model that returns the one with the classes."
        )
    return items[0]


def meaning_of(model: keras.Model, loss: Any) -> Meaning:
    """What the outputs of a model mean once this loss has trained it."""
    function = getattr(loss, "function", loss)
    if isinstance(loss, CCLoss):
        return Meaning(ETA if loss.from_logits else LAMBDA, loss.axis, loss.label_smoothing)
    if isinstance(loss, SoftmaxCCLoss):
        return Meaning(SOFTMAX, loss.axis)
    if isinstance(loss, TiltedDirichletLoss):
        return Meaning(TILTED, loss.axis, loss.label_smoothing)
    if isinstance(loss, keras.losses.CategoricalCrossentropy):
        config = loss.get_config()
        return Meaning(
            SOFTMAX if config["from_logits"] else SHARES, config["axis"], config["label_smoothing"]
        )
    if (
        isinstance(loss, keras.losses.KLDivergence)
        or getattr(function, "__name__", function) in _ON_SHARES
    ):
        return Meaning(SHARES)
    kind = ETA if function is cc_loss else kind_from_graph(model)
    head = head_of(model) if kind is None else None
    kind = _kind_of_layer(head) if head else kind
    return Meaning(kind if kind in (ETA, TILTED) else None, getattr(loss, "axis", -1))


def compiled_loss(model: keras.Model) -> Any:
    """The model's loss, if it has exactly one."""
    losses = keras.tree.flatten(getattr(model, "loss", None))
    return losses[0] if len(losses) == 1 else None


def head_of(model: keras.Model) -> keras.Layer | None:
    """The head that makes the model's outputs; without a graph, the last one that it holds."""
    last = _sources(model)
    if last == [model]:
        last = [head_of(layer) for layer in getattr(model, "layers", [])[-1:]] or last
    return last[0] if last and isinstance(last[0], CCHead | TiltedDirichletHead) else None


def kind_from_graph(model: keras.Model) -> str | None:
    """`ETA`, `TILTED`, `LOGITS` or `SHARES`, if the model's last layers show which."""
    kinds = {_kind_of_layer(layer) for layer in _sources(model)}
    return kinds.pop() if len(kinds) == 1 else None


def kind_from_values(outputs: Tensor, axis: int) -> str:
    """As `kind_from_graph`, but from the outputs for a batch."""
    kind = kind_of_tensor(outputs)
    if kind in (ETA, TILTED):
        return kind
    values = as_tensor(outputs)
    if values.shape[axis] == 1:
        return SHARES if kind or ops.all((values >= 0) & (values <= 1)) else LOGITS
    return SHARES if looks_like_shares(values, axis) else LOGITS


def _kind_of_layer(layer: Any) -> str | None:
    for kind, classes in (
        (ETA, CCHead),
        (TILTED, TiltedDirichletHead),
        (SHARES, SharesLayer | layers.Softmax),
    ):
        if isinstance(layer, classes):
            return kind
    if type(layer) not in (*_LINEAR, layers.Activation):
        return None
    if layer.activation in (keras.activations.softmax, keras.activations.sigmoid):
        return SHARES
    return LOGITS if layer.activation is keras.activations.linear else None


def _sources(layer: Any) -> list[Any]:
    """The layers whose outputs, or their average, the layer returns. None stands for unknown."""
    if isinstance(layer, layers.TimeDistributed):
        return _sources(layer.layer)
    if isinstance(layer, keras.Sequential):
        active = [step for step in layer.layers if not _is_passive(step)]
        return _sources(active[-1]) if active else [None]
    if not isinstance(layer, keras.Function):
        return [layer]
    steps = layer.operations

    def follow(step: Any) -> list[Any]:
        if not (_is_passive(step) or isinstance(step, layers.Average)):
            return _sources(step)
        # A layer shows only its first call, so a shared one may lead nowhere.
        made_by = {id(other.output): other for other in steps}
        found = [made_by.get(id(tensor)) for tensor in keras.tree.flatten(step.input)]
        return [source for other in found for source in follow(other)]

    return follow(steps[-1]) if len(layer.outputs) == 1 else [None]


def _is_passive(layer: Any) -> bool:
    linear = type(layer) is layers.Activation and layer.activation is keras.activations.linear
    return linear or type(layer) in _PASSIVE


def predict_distribution(model: keras.Model, x: Any, loss: Any = None, **kwargs: Any) -> Any:
    """The distribution that a trained model predicts for `x`.

    >>> model = keras.Sequential([keras.Input((2,)), keras_cc.CCHead(3)])
    >>> keras_cc.predict_distribution(model, np.ones((4, 2))).stddev().shape
    TensorShape([4, 3])

    It is the distribution whose likelihood the loss is: a `TiltedDirichlet` with the loss's
    `resolution` for `TiltedDirichletHead`, and otherwise a `ContinuousCategorical`. So after a
    loss with smoothing, it describes the smoothed targets. Its classes are on the last axis.

    Args:
        model: A model with one output, also a nested, subclassed or Keras 2 one. If it ends in
            `CCMean`, `CCSample`, `TiltedDirichletMean` or `ContinuousCategoricalLayer`, that
            layer's input is used.
        x: Anything that `model.predict` takes.
        loss: The loss that trained the model, if it is no longer compiled with it. With
            neither, a plain layer's outputs are read as the CC's logits.
        **kwargs: Arguments of `model.predict`, such as `batch_size`.

    Raises:
        ValueError: If the outputs are shares that lead back to no distribution.
    """
    _backend.require_tensorflow("predict_distribution")
    from keras_cc import distribution

    loss = compiled_loss(model) if loss is None else loss
    parameters = _predict_parameters(model, x, {"verbose": 0, **kwargs})
    if "outputs" in parameters:
        parameters = _read_outputs(model, loss, **parameters)
    if "concentration" not in parameters:
        return distribution.ContinuousCategorical(**parameters)
    resolution = loss.resolution if isinstance(loss, TiltedDirichletLoss) else RESOLUTION
    return distribution.TiltedDirichlet(**parameters, resolution=resolution)


def _predict_parameters(model: Any, x: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the distribution in the model, or else its `outputs` and their `kind`."""
    kind = kind_from_graph(model)
    if kind in (ETA, TILTED, LOGITS):
        return {"outputs": single(model.predict(x, **arguments), "output"), "kind": kind}
    import tf_keras

    from keras_cc.distribution import parameters_of

    options: dict[str, Any] = {}

    def parameters(inputs: Any) -> dict[str, Tensor]:
        outputs = single(model(inputs, training=False), "output")
        mark = mark_of(outputs)
        found = parameters_of(outputs) or (mark and mark.distribution)
        found = found or {"outputs": outputs, "kind": mark and mark.kind}
        options.update({name: v for name, v in found.items() if not ops.is_tensor(v)})
        return {name: v for name, v in found.items() if name not in options}

    base: Any = keras.Model if isinstance(model, keras.Model) else tf_keras.Model

    class Probe(base):
        def call(self, inputs: Any) -> dict[str, Tensor]:
            return parameters(inputs)

    probe = Probe(autocast=False)
    probe.model = model
    return {**probe.predict(x, **arguments), **options}


def _read_outputs(model: Any, loss: Any, outputs: np.ndarray, kind: str | None) -> dict[str, Any]:
    meaning = meaning_of(model, loss)
    if loss is None:
        meaning = getattr(model, "_meaning", meaning)  # A trainer that is not compiled.
    values = as_tensor(np.moveaxis(outputs, meaning.axis, -1))
    if TILTED in (kind, meaning.kind):
        return dict(zip(("logits", "concentration"), ops.split(values, 2, -1), strict=True))
    if meaning.kind == LAMBDA:
        return {"probs": values}
    if kind not in (ETA, LOGITS) and (meaning.kind == SHARES or looks_like_shares(values)):
        raise ValueError(
            "The model's outputs are shares, not logits, and lead back to no distribution. Pass "
            "the model without its last step, such as a student before export. Or build the CC "
            "with these means: ContinuousCategorical.from_mean(model.predict(x)). If they are the "
            "parameter lambda, pass loss=CCLoss(from_logits=False)."
        )
    if isinstance(loss, SoftmaxCCLoss):
        link = _family.SoftmaxLink(loss.smoothing, loss.temperature)
        return {
            "logits": ops.reshape(
                link.logits(ops.reshape(values, (-1, values.shape[-1]))), values.shape
            )
        }
    if meaning.kind == SOFTMAX or "crossentropy" in type(loss).__name__.lower():
        warnings.warn(
            "The model's softmax is its prediction, but its outputs are read as the CC's logits, "
            "which have another mean. Pass loss=SoftmaxCCLoss(), or train with it.",
            stacklevel=3,
        )
    return {"logits": values}
