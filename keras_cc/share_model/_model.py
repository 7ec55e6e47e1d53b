"""The Keras model."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc import _backend, _family
from keras_cc._backend import Tensor
from keras_cc._checks import RESOLUTION, as_targets, as_tensor, check_classes, check_resolution
from keras_cc._marks import ETA, LAMBDA, SHARES, TILTED, mark, mark_of, row_weights, zero_rows
from keras_cc._outputs import resolve, single, with_last_step
from keras_cc.share_model._inference import blocks, run_network
from keras_cc.share_model._spread_layer import SpreadLayer
from keras_cc.share_model._watcher import Watcher


@keras.saving.register_keras_serializable("keras_cc")
class ShareModel(keras.Model):
    """Gives any network that ends in K logits a likelihood and intervals.

    >>> network = keras.Sequential([keras.Input((2,)), keras.layers.Dense(3)])
    >>> model = keras_cc.ShareModel(network, targets="counts")
    >>> model.compile("adam", metrics=["mae"])
    >>> model.predict(np.eye(2), verbose=0).shape
    (2, 3)

    The prediction is the network's softmax. Around it the model fits a mixture of tilted
    Dirichlets with that mean, which has a few weights of its own. The network gets the gradient
    of cross-entropy, so it learns what it would without them. With `network.trainable = False`,
    it runs in inference mode and only the spread is fitted. Compile it without a loss.

    `loss` in the logs is the negative log likelihood, plus the network's penalties. In training, a
    large batch is scored on a sample of its rows; `evaluate` scores all. Metrics see each target
    row divided by its sum. Padding, masks and absent classes are as in `CCLoss`. A bad target
    raises an error, at the latest when its epoch ends. A fit warns if the spread has not settled.

    The intervals take the network as known, and the spread from its training rows. If it
    overfits those, they are too narrow: stop early, or fit the spread again on other rows. For a
    small table, use `ShareRegressor`.

    Args:
        network: A model with one `[..., K]` output of logits. A logit of `-inf` is an absent class.
        targets: `"shares"` for fractions or percentages, or `"counts"` for whole numbers whose
            total says how exact a row is.
        resolution: For shares, a zero means "below this".
        components: More of them can fit shares that rise together, or that have several modes.
        **kwargs: Arguments of `keras.Model`.
    """

    def __init__(
        self,
        network: keras.Model,
        targets: str = "shares",
        resolution: float = RESOLUTION,
        components: int = 4,
        **kwargs: Any,
    ) -> None:
        _family.check_design(targets, components)
        check_resolution(resolution)
        if not isinstance(network, keras.Layer):
            raise ValueError(f"`network` must be a Keras 3 model. Received {network!r}.")
        _check_network(network)
        # The network's policy decides loss scaling, and it casts its own inputs.
        kwargs.setdefault("dtype", network.dtype_policy)
        super().__init__(autocast=False, **kwargs)
        self.network, self.targets, self.supports_masking = network, targets, True
        self.resolution, self.components = float(resolution), int(components)
        self.spread = SpreadLayer(self.components, self.resolution if targets == "shares" else None)
        self._make_inputs: Callable[[], Any] | None = None  # Known from the first call.
        outputs = getattr(network, "outputs", None)
        self.build_from_config({"classes": outputs and single(outputs, "output").shape[-1]})

    def call(self, inputs: Any, training: bool | None = None) -> Tensor:
        # Dropout in a frozen network would only widen the spread.
        logits = single(
            self.network(inputs, training=self.network.trainable and training), "output"
        )
        if self._make_inputs is None:
            _check_network(self.network, logits)
            self._make_inputs = _maker_of(inputs)
        check_classes(logits, "the network's logits")
        return mark(self.spread(logits), SHARES, source=logits)

    def compile(
        self,
        optimizer: Any = "adam",
        loss: Any = None,
        loss_weights: Any = None,
        metrics: Any = None,
        weighted_metrics: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        """As `keras.Model.compile`, but with no `loss` or `loss_weights`."""
        if loss is not None or loss_weights is not None:
            raise ValueError(
                "A ShareModel has its own loss. Leave out `loss` and `loss_weights`; to follow "
                "another loss, pass it among the `metrics`."
            )
        super().compile(optimizer, None, None, metrics, weighted_metrics, *args, **kwargs)
        self.spread.follow(self.optimizer)

    def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """As `keras.Model.fit`."""
        return self._watched(super().fit, args, kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.evaluate`."""
        return self._watched(super().evaluate, args, kwargs)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Tensor:
        if y is None:
            raise ValueError("The data has no targets. Pass shares or counts as `y`.")
        found = mark_of(y_pred)
        logits = (
            _family.log_of_probs(y_pred) if found is None or found.source is None else found.source
        )
        mark(y_pred, SHARES)  # The record lets go of the logits.
        logits, size = as_tensor(logits, "float32"), self.spread.design.classes
        targets = as_targets(single(y, "array of targets"), logits)
        ones, mask = ops.ones_like(logits[..., 0]), row_weights(y_pred)
        weight = row_weights(y_pred, single(sample_weight, "array of weights"))
        count = ops.sum(ones if mask is None else ones * mask)
        targets, logits = (ops.reshape(v, (-1, size)) for v in (zero_rows(targets, weight), logits))
        weight = ops.reshape(ones if weight is None else ones * weight, (-1,))
        loss = ops.divide_no_nan(self.spread.loss(targets, logits, weight, training), count)
        penalties = (ops.sum(ops.cast(penalty, "float32")) for penalty in self.losses)
        return sum(penalties, loss) / _backend.num_replicas()

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        if len(self.metrics) > 1:  # The first is the loss.
            targets = as_targets(single(y, "array of targets"), y_pred)
            shares, _, valid = _family.normalize_targets(targets)
            y = ops.where(valid, shares, 0.0)  # Such a row is masked, or else the loss objects.
        return super().compute_metrics(x, y, y_pred, sample_weight)

    def predict_interval(
        self, x: Any, level: float = 0.9, total: Any = None, **kwargs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval of each share, as `low, high`, each shaped like `predict(x)`.

        For shares, an end within the resolution of 0 or 1 is 0 or 1.

        Args:
            x: Anything that `predict` takes.
            level: The probability inside.
            total: One number, or one for each row. The interval is then for a new count over that
                total. Without it, a model of counts gives that of the shares behind them.
            **kwargs: Arguments of `predict`, such as `batch_size` and `verbose`.
        """
        _family.check_level(level)
        logits = self._run(x, kwargs)["logits"]
        rows, totals = (
            logits.reshape(-1, logits.shape[-1]),
            _family.totals_for(total, logits.shape[:-1]),
        )
        design, weights = self.spread.design, self.spread.values()
        ends = [
            _family.interval_of(
                design,
                rows[part],
                weights,
                (1 - level) / 2,
                None if totals is None else totals[part],
            )
            for part in blocks(rows, kwargs)
        ]
        low, high = np.concatenate(ends, 1).reshape(2, *logits.shape)
        # In float32, the share of a count at an end could round to just outside it.
        dtype = "float32" if total is None else "float64"
        return low.astype(dtype), high.astype(dtype)

    def log_likelihood(self, x: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        """One value for each row, in nats. Padding and masked rows get 0.

        For counts it includes the multinomial coefficient.

        Args:
            x: Anything that `predict` takes.
            y: The targets, unless `x` is a dataset that holds them.
            **kwargs: Arguments of `predict`, such as `batch_size` and `verbose`.
        """
        found = self._run(x, kwargs, with_targets=y is None)
        logits = found["logits"]
        targets = as_targets(found["y"] if y is None else y, logits, dtype="float32")
        targets = np.where(found["kept"][..., None] != 0, ops.convert_to_numpy(targets), 0)
        targets, rows = (values.reshape(-1, logits.shape[-1]) for values in (targets, logits))
        design, weights = self.spread.design, self.spread.values()
        _family.require_targets(design, targets, rows)
        parts = [
            _family.score_rows(design, targets[part], rows[part], weights).loss
            for part in blocks(rows, kwargs)
        ]
        return np.asarray(0 - np.concatenate(parts).reshape(logits.shape[:-1]))

    def predict_distribution(self, x: Any, total: Any = None, **kwargs: Any) -> Any:
        """A `tfd.MixtureSameFamily` of `TiltedDirichlet`s. It needs the TensorFlow backend.

        Args:
            x: Anything that `predict` takes.
            total: As in `predict_interval`. With it, the components are
                `TiltedDirichletMultinomial`s, whose events are counts.
            **kwargs: Arguments of `predict`, such as `batch_size`.
        """
        _backend.require_tensorflow("predict_distribution")
        from keras_cc.distribution import mixture

        logits = self._run(x, {"verbose": 0, **kwargs})["logits"]
        batch, design = logits.shape[:-1], self.spread.design
        parts = _family.components_of(
            design, logits.reshape(-1, design.classes), self.spread.values()
        )
        totals = _family.totals_for(total, batch)
        log_weight, logits, alpha = (part.reshape(*batch, *part.shape[1:]) for part in parts)
        totals = None if totals is None else totals.reshape(*batch, 1)
        return mixture(log_weight, logits, alpha, design.resolution, totals)

    def export_network(self) -> keras.Model:
        """The network and its softmax as a plain Keras model, which shares its weights."""
        softmax = keras.layers.Activation("softmax", dtype="float32")
        if getattr(self.network, "outputs", None):
            return with_last_step(self.network, softmax)
        if self._make_inputs is None:
            raise ValueError("The network's inputs are not known. Call `predict` once first.")
        inputs = self._make_inputs()
        return keras.Model(inputs, softmax(single(self.network(inputs), "output")))

    def export(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.export`. The file holds the network and its softmax."""
        return self.export_network().export(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "trainable": self.trainable,
            "dtype": keras.dtype_policies.serialize(self.dtype_policy),
            "network": keras.saving.serialize_keras_object(self.network),
            **{name: getattr(self, name) for name in ("targets", "resolution", "components")},
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = {
            **config,
            "network": keras.saving.deserialize_keras_object(config["network"], custom_objects),
        }
        trainable = config.pop("trainable")
        model = cls(**config)
        if not trainable:  # Setting it to True would thaw a frozen network.
            model.trainable = False
        return model

    def get_build_config(self) -> dict[str, Any]:
        return {"classes": self.spread.design.classes if self.spread.built else None}

    def build_from_config(self, config: dict[str, Any]) -> None:
        if config["classes"] and not self.spread.built:
            check_classes(keras.KerasTensor((None, config["classes"])), "the network's logits")
            self.spread.build((None, config["classes"]))
        self.built = self.spread.built and self.network.built

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def _watched(self, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        given = inspect.signature(method).bind(*args, **kwargs)
        callbacks = given.arguments.get("callbacks") or []
        if not isinstance(callbacks, keras.callbacks.CallbackList):
            given.arguments["callbacks"] = [Watcher(), *keras.tree.flatten(callbacks)]
        with _backend.restoring(self.variables):
            return method(*given.args, **given.kwargs)

    def _run(self, x: Any, arguments: dict[str, Any], with_targets: bool = False) -> Any:
        found = run_network(self, self.network, x, with_targets, **arguments)
        self.build_from_config({"classes": found["logits"].shape[-1]})
        return found


def _maker_of(inputs: Any) -> Callable[[], Any]:
    """A function that gives `keras.Input`s like these, and holds none of their values."""
    makers = keras.tree.map_structure(
        lambda x: functools.partial(_input, getattr(x, "shape", None), getattr(x, "dtype", None)),
        inputs,
    )
    return lambda: keras.tree.map_structure(lambda make: make(), makers)


def _input(shape: Any, dtype: Any) -> Any:
    return keras.Input(tuple(shape)[1:], dtype=dtype)


def _check_network(network: Any, outputs: Tensor | None = None) -> None:
    if resolve(network, outputs=outputs).kind in (SHARES, LAMBDA, ETA, TILTED):
        raise ValueError(
            "`network` must end in the logits of a softmax, but it ends in shares or in a head "
            "from keras_cc. Remove its last activation, or end it in a plain Dense layer."
        )
