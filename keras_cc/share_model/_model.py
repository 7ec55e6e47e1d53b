"""The Keras model."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc import _backend, _family, _spread
from keras_cc._backend import Tensor
from keras_cc._checks import (
    RESOLUTION,
    as_targets,
    as_tensor,
    check_classes,
    check_positive_integer,
    check_resolution,
)
from keras_cc._hub import require_preprocessed
from keras_cc._loops import run_watched
from keras_cc._marks import SHARES, mark, mark_of, row_weights, zero_rows
from keras_cc._outputs import single
from keras_cc._spread import FAULTS, Forecast
from keras_cc.share_model import _calibration, _network
from keras_cc.share_model._earlier_optimizer import expect_earlier_state
from keras_cc.share_model._inference import Batch, read_all
from keras_cc.share_model._rows import Data
from keras_cc.share_model._spread_layer import NO_ROWS, TRAINING_ROWS, UNSEEN_ROWS, SpreadLayer

_FORMAT = "format"  # A saved entry, which files from 0.3.0 lack.
_NOT_CALIBRATED = {
    NO_ROWS: "The spread has not been fitted to any rows, so its intervals mean nothing.",
    TRAINING_ROWS: "The spread comes from the rows that the network was trained on, so its "
    "intervals are too narrow if the network overfits.",
}


@keras.saving.register_keras_serializable("keras_cc")
class ShareModel(keras.Model):
    """Gives any network that ends in K logits a likelihood and intervals.

    >>> network = keras.Sequential([keras.Input((2,)), keras.layers.Dense(3)])
    >>> model = keras_cc.ShareModel(network, targets="counts")
    >>> model.compile("adam", metrics=["mae"])
    >>> model.predict(np.eye(2), verbose=0).shape
    (2, 3)

    The network learns from cross-entropy, exactly as it would alone, and its softmax is the
    prediction. Compile it without a loss. Around the prediction lies the spread: a mixture of
    tilted Dirichlets with that mean. `fit` ends by fitting it to the validation rows, and
    `calibrate` fits it to any others. **The intervals hold for rows like those, if the network was
    not trained on them.** A few hundred are enough. For a small table, use `ShareRegressor`.

    `loss` in the logs is the negative log likelihood, plus the network's penalties. In training,
    only the spread's level follows the rows, and a large batch is scored on a sample of them. So
    `evaluate` gives a better loss after `fit` than its logs did. Metrics see each target row
    divided by its sum. Padding, masks and absent classes are as in `CCLoss`. A bad target raises
    an error, at the latest when its epoch ends.

    Args:
        network: A model with one `[..., K]` output of logits. A logit of `-inf` is an absent class.
            On PyTorch it may be a `torch.nn.Module`. With `trainable = False` it always runs in
            inference mode.
        targets: `"shares"` for fractions or percentages, or `"counts"` for whole numbers whose
            total says how exact a row is.
        resolution: For shares, a zero means "below this".
        components: More of them can fit shares that rise together, or that have several modes.
            With too few rows to tell them apart, they stay alike.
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
        _spread.check_design(targets, components)
        check_resolution(resolution)
        network = _network.accepted(network)
        # The network's policy decides loss scaling, and it casts its own inputs.
        kwargs.setdefault("dtype", network.dtype_policy)
        super().__init__(autocast=False, **kwargs)
        self.network, self.targets, self.supports_masking = network, targets, True
        self.resolution, self.components = float(resolution), int(components)
        self.spread = SpreadLayer(self.components, self.resolution if targets == "shares" else None)
        self._make_inputs: Callable[[], Any] | None = None  # Known from the first call.
        self._is_inferring = self._has_warned = False
        outputs = getattr(network, "outputs", None)
        self.build_from_config({"classes": outputs and single(outputs, "output").shape[-1]})

    def call(self, inputs: Any, training: bool | None = None) -> Tensor:
        outputs = self.network(inputs, training=self.network.trainable and training)
        logits = single(outputs, "output")
        if self._make_inputs is None:
            _network.require_logits(self.network, logits)
            self._make_inputs = _network.maker_of(inputs)
        check_classes(logits, "the network's logits")
        self._is_inferring = training is False
        return self.spread(logits)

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

    def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """As `keras.Model.fit`, and then fits the spread around the final weights.

        That uses the validation rows, by `validation_data` or `validation_split`. With none it
        uses the training rows, and the first interval from a trained network then warns. Any
        temperature and biases from `calibrate` are dropped first.
        """
        given = inspect.signature(super().fit).bind(*args, **kwargs)
        sources = _calibration.sources_in(given.arguments)
        if self.spread.built and self.spread.trainable:
            self.spread.rescale()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model does not have any trainable weights")
            history = run_watched(super().fit, given, [self.network], self._check_logs)
        self._has_warned = False
        if self.spread.built and self.spread.trainable:
            _calibration.after_fit(self, sources)
        return history

    def calibrate(
        self,
        x: Any,
        y: Any = None,
        sample_weight: Any = None,
        rescale: bool = True,
        **predict_arguments: Any,
    ) -> "ShareModel":
        """Fits the spread to rows that the network was not trained on, and returns the model.

        It needs no `compile`, and never changes the network's weights. Each call starts anew, so
        it replaces all that an earlier one fitted. It samples at most 4,096 rows, and fewer beyond
        64 classes. It warns if the intervals miss their level on them.

        Args:
            x: Anything that `predict` takes. Without `steps`, a stream of unknown length is read
                up to 65,536 examples.
            y: The targets, unless `x` is a dataset that holds them.
            sample_weight: A weight for each example or row. Their scale does not matter.
            rescale: Whether to first fit a temperature and a bias for each class, by
                cross-entropy. They are then part of `predict` and of every export. A later `fit`
                drops them; `train_on_batch` and a loop of your own train through them.
            **predict_arguments: Arguments of `predict`, such as `batch_size`.
        """
        arguments = {"verbose": 0, **predict_arguments}
        _calibration.calibrate(self, Data(x, y, sample_weight), rescale, arguments)
        self._has_warned = False
        return self

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.predict`."""
        require_preprocessed([self.network], x)
        return super().predict(x, *args, **kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.evaluate`."""
        given = inspect.signature(super().evaluate).bind(*args, **kwargs)
        return run_watched(super().evaluate, given, [self.network], self._check_logs)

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
        origin = self._origin_of_training() if training and not self._is_inferring else None
        loss = ops.divide_no_nan(self.spread.loss(targets, logits, weight, origin), count)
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
        _spread.check_level(level)
        forecast, batch = self._forecast(x, kwargs, warn=True)
        ends = forecast.interval((1 - level) / 2, _spread.totals_for(total, batch.mask.shape))
        low, high = ends.reshape(2, *batch.logits.shape)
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
        forecast, batch = self._forecast(x, kwargs, labelled=y is None)
        return forecast.log_likelihood(self._targets(batch, y)).reshape(batch.mask.shape)

    def coverage(self, x: Any, y: Any = None, level: float = 0.9, **kwargs: Any) -> np.ndarray:
        """For each of the K shares, the fraction of the rows that lie in their interval.

        A zero or a count at an interval's end lies partly inside, by the randomized probability
        transform, so a right model gives `level` for those too. Padding, masked rows and absent
        classes are left out, and a class with no other rows gets NaN.

        Args:
            x: Anything that `predict` takes.
            y: The targets, unless `x` is a dataset that holds them, and perhaps weights.
            level: The probability inside.
            **kwargs: Arguments of `predict`, such as `batch_size` and `verbose`.
        """
        _spread.check_level(level)
        forecast, batch = self._forecast(x, kwargs, labelled=y is None)
        batch = batch._replace(mask=batch.mask * batch.weight)
        return _spread.mean_coverage(forecast.inside(self._targets(batch, y), level), batch.weight)

    def sample(
        self, x: Any, n: int = 1, total: Any = None, seed: Any = None, **kwargs: Any
    ) -> np.ndarray:
        """`n` draws of new rows, on a first axis before the shape of `predict(x)`.

        They follow the distribution of `predict_interval` and `log_likelihood`, and each row is
        drawn independently. A share below the resolution is 0, and the others then sum to 1.

        Args:
            x: Anything that `predict` takes.
            n: The number of draws for each row.
            total: One number, or one for each row. The draws are then integer counts with that
                total. Without it, a model of counts gives the shares behind them.
            seed: As in `keras.random`.
            **kwargs: Arguments of `predict`, such as `batch_size` and `verbose`.
        """
        check_positive_integer("n", n)
        forecast, batch = self._forecast(x, {"verbose": 0, **kwargs}, warn=True)
        draws = forecast.sample(n, _spread.totals_for(total, batch.mask.shape), seed)
        return draws.reshape(n, *batch.logits.shape).astype("float32" if total is None else "int64")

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

        forecast, batch = self._forecast(x, {"verbose": 0, **kwargs}, warn=True)
        shape = batch.mask.shape
        log_weight, logits, alpha = (x.reshape(*shape, *x.shape[1:]) for x in forecast.components())
        totals = _spread.totals_for(total, shape)
        totals = None if totals is None else totals.reshape(*shape, 1)
        return mixture(log_weight, logits, alpha, forecast.design.resolution, totals)

    def export_network(self) -> keras.Model:
        """The prediction as a plain Keras model, which shares the network's weights.

        It holds a copy of any temperature and biases, and the softmax.
        """
        return _network.exported(self.network, self.spread.last_steps(), self._make_inputs)

    def export(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.export`. The file holds what `export_network` gives."""
        return self.export_network().export(*args, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "trainable": self.trainable,
            "dtype": keras.dtype_policies.serialize(self.dtype_policy),
            "network": keras.saving.serialize_keras_object(self.network),
            "trainable_layers": _network.trainable_flags(self.network),
            **{name: getattr(self, name) for name in ("targets", "resolution", "components")},
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = {
            **config,
            "network": keras.saving.deserialize_keras_object(config["network"], custom_objects),
        }
        trainable = config.pop("trainable")
        _network.restore_flags(config["network"], config.pop("trainable_layers", []))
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

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        store[_FORMAT] = np.int32(4)

    def load_own_variables(self, store: Any) -> None:
        names = set(store.keys())
        if _FORMAT not in names and self.spread.built:
            optimizer = getattr(self, "optimizer", None)
            expect_earlier_state(optimizer, self.trainable_variables, self.spread.design.size)
        super().load_own_variables({name: store[name] for name in names - {_FORMAT}})
        self._has_warned = False

    def set_weights(self, weights: list[np.ndarray]) -> None:
        """As `keras.Model.set_weights`. It also takes the list that 0.3.0 gave."""
        if self.spread.built and len(weights) == len(self.weights) - 1:
            *of_network, raw, rate, _, _ = weights
            if np.shape(raw) == self.spread.raw.shape:
                weights = [*of_network, *self.spread.upgraded(raw, rate)]
        super().set_weights(weights)

    def _check_logs(self, logs: dict[str, Any]) -> None:
        if logs.get("loss") == math.inf:
            causes = FAULTS[2:] + FAULTS[:2] if self.targets == "counts" else FAULTS[:2]
            raise ValueError(
                "A batch held bad targets, which moved no weight. log_likelihood(x, y) names the "
                "first such row, and which of these is its fault.\n- " + "\n- ".join(causes)
            )

    def _origin_of_training(self) -> int:
        return TRAINING_ROWS if self.network.trainable_weights else UNSEEN_ROWS

    def _forecast(
        self, x: Any, arguments: dict[str, Any], labelled: bool = False, warn: bool = False
    ) -> tuple[Forecast, Batch]:
        """With `warn`, it says once if the spread is not from rows that the network never saw."""
        batch = read_all(self, x, labelled, **arguments)
        self.build_from_config({"classes": batch.logits.shape[-1]})
        logits = batch.logits.reshape(-1, batch.logits.shape[-1])
        if warn and not self._has_warned:
            self._has_warned = True
            _network.warn_of_shares(self.network, logits)
            if fact := _NOT_CALIBRATED.get(round(float(ops.convert_to_numpy(self.spread.origin)))):
                warnings.warn(
                    f"{fact} Call `calibrate` on rows that the network has not seen, or give `fit` "
                    "validation data.",
                    stacklevel=3,
                )
        verbose = arguments.get("verbose", "auto")
        return self.spread.forecast(logits, 1 if verbose == "auto" else verbose), batch

    def _targets(self, batch: Batch, y: Any) -> np.ndarray:
        logits, targets, _ = batch.rows(y)
        _spread.require_targets(self.targets == "counts", targets, logits)
        return targets
