"""The distillation trainer."""

import inspect
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc import _backend
from keras_cc._backend import Tensor
from keras_cc.distillation._objective import FunctionLoss, kind_of_outputs
from keras_cc.distillation._targets import (
    check_temperature,
    keep_weights,
    one_hot,
    soft_targets,
    unpack,
)
from keras_cc.layers import CCMean
from keras_cc.losses import CCLoss


@keras.saving.register_keras_serializable("keras_cc")
class DistillationTrainer(keras.Model):
    """Trains a student on `softmax(teacher logits / temperature)`.

    >>> teacher = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3)])
    >>> student = keras.Sequential([keras.Input((4,)), keras_cc.CCHead(3)])
    >>> trainer = keras_cc.DistillationTrainer(teacher, student)
    >>> trainer.compile("adam")
    >>> history = trainer.fit(np.ones((8, 4)), verbose=0)
    >>> trainer.export_student().predict(np.ones((1, 4)), verbose=0).shape
    (1, 3)

    Labels are optional. `y` is integer or one-hot labels, or a dict with the keys
    `"soft_targets"` and, optionally, `"labels"`. With soft targets, which
    `soft_targets(x)` computes once, the teacher is not run.

    The logs hold `distillation_loss`, the loss on the soft targets alone, and
    `agreement`, the fraction of rows whose top class is the teacher's. Compiled
    metrics compare the student's outputs with the labels if there are any, and with
    the soft targets otherwise. Calling the trainer gives the student's outputs.

    Args:
        teacher: A model with one `[..., K]` output. It runs in inference mode and is
            never changed; its `trainable` flags stay as they are.
        student: A model on the same inputs. For `CCLoss` it emits logits.
        temperature: Divides the teacher's logits, and not the student's.
        hard_weight: In [0, 1]. The loss is `1 - hard_weight` times the loss on the
            soft targets plus `hard_weight` times the same loss on the labels.
        teacher_from_logits: False if the teacher outputs probabilities.
        **kwargs: Arguments of `keras.Model`.
    """

    def __init__(
        self,
        teacher: keras.Model,
        student: keras.Model,
        temperature: float = 1.0,
        hard_weight: float = 0.0,
        teacher_from_logits: bool = True,
        **kwargs: Any,
    ) -> None:
        check_temperature(temperature)
        if not 0 <= hard_weight <= 1:
            raise ValueError(f"`hard_weight` must be in [0, 1]. Received {hard_weight}.")
        if set(map(id, teacher.weights)) & set(map(id, student.trainable_weights)):
            raise ValueError(
                "The student would train weights that it shares with the teacher. Freeze the "
                "shared layers, or give the student copies from keras.models.clone_model."
            )
        # The student's policy decides loss scaling, and each model casts its own inputs.
        kwargs.setdefault("dtype", student.dtype_policy)
        super().__init__(autocast=False, **kwargs)
        self.teacher, self.student = teacher, student
        self.temperature, self.hard_weight = temperature, hard_weight
        self.teacher_from_logits = teacher_from_logits
        self.supports_masking = True
        self._student_outputs: str | None = "eta"
        self._distillation_loss = keras.metrics.Mean(name="distillation_loss")
        self._agreement = keras.metrics.CategoricalAccuracy(name="agreement")
        self.built = teacher.built and student.built

    def compile(self, optimizer: Any = "adam", loss: Any = None, *args: Any, **kwargs: Any) -> None:
        """As `keras.Model.compile`, with a `loss(soft targets, student outputs)`.

        The default is `CCLoss()`.
        """
        loss = CCLoss() if loss is None else keras.losses.get(loss)
        if not isinstance(loss, keras.losses.Loss):
            loss = FunctionLoss(loss)
        super().compile(optimizer, loss, *args, **kwargs)
        self._metrics_updated = False
        self._student_outputs = kind_of_outputs(loss, self.student)

    def fit(self, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """As `keras.Model.fit`, with optional labels."""
        return _with_weights(super().fit, args, kwargs)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        """As `keras.Model.evaluate`, with optional labels."""
        return _with_weights(super().evaluate, args, kwargs)

    def soft_targets(self, x: Any, **predict_arguments: Any) -> np.ndarray:
        """The teacher's targets for `x`, in order, to pass as `{"soft_targets": ...}`."""
        outputs = self.teacher.predict(x, **predict_arguments)
        return np.asarray(ops.convert_to_numpy(self._soften(outputs)))

    def export_student(self, activation: Any = None) -> keras.Model:
        """A model without the teacher that predicts probabilities.

        They stand for the teacher's probabilities **at the training temperature**,
        mixed with the labels by `hard_weight`. The model shares the student's weights.

        Args:
            activation: A layer, function or name that turns the student's outputs into
                probabilities. It is needed only with a loss of your own: the default is
                `CCMean` for the CC loss, and the softmax for cross-entropy from logits.
        """
        if activation is None and self._student_outputs is None:
            raise ValueError(
                "The loss does not say what the student's outputs mean. Pass the step that "
                "turns them into probabilities, such as export_student(activation='softmax'), "
                "'linear' or keras_cc.CCMean()."
            )
        if activation is None and self._student_outputs in ("eta", "lambda"):
            activation = CCMean(from_logits=self._student_outputs == "eta", portable=True)
        if not isinstance(activation, keras.Layer):
            activation = keras.layers.Activation(
                activation or self._student_outputs, dtype="float32"
            )
        if isinstance(self.student, keras.Function):
            return keras.Model(self.student.input, activation(self.student.output))
        inputs = getattr(self.student, "inputs", None)
        if inputs:
            return keras.Model(inputs[0], activation(self.student.outputs[0]))
        return keras.Sequential([self.student, activation])

    def call(self, inputs: Any, training: bool | None = None) -> Tensor:
        if not self.teacher.built:
            self.teacher(inputs, training=False)
        return self.student(inputs, training=training)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Tensor:
        # Read before the teacher runs and adds penalties of its own.
        penalties = [ops.sum(ops.cast(penalty, "float32")) for penalty in self.losses]
        soft, labels = unpack(y)
        if isinstance(sample_weight, dict):
            sample_weight = keras.tree.flatten(sample_weight)[0]
        if soft is None:
            soft = self._soften(self.teacher(x, training=False))
        loss = self.loss(soft, y_pred, sample_weight)

        # Metrics are updated here, where the soft targets are at hand.
        replicas = _backend.num_replicas()
        rows = ops.shape(y_pred)[0]
        self._distillation_loss.update_state(ops.stop_gradient(ops.sum(loss)) * replicas, rows)
        self._agreement.update_state(soft, y_pred, sample_weight)
        super().compute_metrics(x, soft if labels is None else labels, y_pred, sample_weight)
        self._metrics_updated = True

        if self.hard_weight and labels is not None:
            hard = self.loss(one_hot(labels, soft), y_pred, sample_weight)
            loss = (1 - self.hard_weight) * loss + self.hard_weight * hard
        elif self.hard_weight:
            raise ValueError(
                f"hard_weight={self.hard_weight} needs labels, but the data has none. Pass "
                "them as `y`, for validation data too, or set hard_weight=0."
            )
        return ops.cast(loss, "float32") + sum(penalties) / replicas

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        if not self._metrics_updated:  # A symbolic build asks for the metrics before the loss.
            self.compute_loss(x, y, y_pred, sample_weight, training=False)
        return self.get_metrics_result()

    # The teacher is a sublayer, so that it is saved and, on JAX, passed as state.
    # These keep it out of training without touching its flags.

    @property
    def trainable_variables(self) -> list[keras.Variable]:
        return self.student.trainable_variables if self.trainable else []

    @property
    def trainable_weights(self) -> list[keras.Variable]:
        return self.student.trainable_weights if self.trainable else []

    @property
    def non_trainable_variables(self) -> list[keras.Variable]:
        trained = set(map(id, self.trainable_variables))
        return [variable for variable in self.variables if id(variable) not in trained]

    @property
    def non_trainable_weights(self) -> list[keras.Variable]:
        trained = set(map(id, self.trainable_weights))
        return [weight for weight in self.weights if id(weight) not in trained]

    def get_config(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "dtype": keras.dtype_policies.serialize(self.dtype_policy),
            "teacher": keras.saving.serialize_keras_object(self.teacher),
            "student": keras.saving.serialize_keras_object(self.student),
            "temperature": self.temperature,
            "hard_weight": self.hard_weight,
            "teacher_from_logits": self.teacher_from_logits,
            "student_outputs": self._student_outputs,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        config = dict(config)
        for name in ("teacher", "student"):
            config[name] = keras.saving.deserialize_keras_object(config[name], custom_objects)
        student_outputs = config.pop("student_outputs")
        trainer = cls(**config)
        trainer._student_outputs = student_outputs
        return trainer

    def get_build_config(self) -> dict[str, Any]:
        return {"built": self.built}

    def build_from_config(self, config: dict[str, Any]) -> None:
        # Each of the two models has restored its own weights' shapes by now.
        self.built = self.teacher.built and self.student.built

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None and self.built:
            self.optimizer.build(self.trainable_variables)

    def _soften(self, outputs: Any) -> Tensor:
        return soft_targets(outputs, self.temperature, self.teacher_from_logits)


def _with_weights(method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    given = inspect.signature(method).bind(*args, **kwargs)
    values, names = given.arguments, ("x", "y", "sample_weight")
    values.update(zip(names, keep_weights(*map(values.get, names)), strict=True))
    if isinstance(values.get("validation_data"), tuple):
        values["validation_data"] = keep_weights(*values["validation_data"])
    return method(*given.args, **given.kwargs)
