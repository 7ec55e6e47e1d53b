"""The objectives that compress_mnist.py compares, and one training run of a student."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from scipy.special import softmax

from keras_cc import CCHead, CCLoss, CCMean, DistillationTrainer
from support import digits
from support.baselines import dirichlet_loss

HARD, SOFT, HINTON = "hard labels", "soft cross-entropy", "Hinton's recipe"
DIRICHLET, LINEAR, DEFAULT, SMOOTHED = "Dirichlet", "CC, linear head", "CC", "CC, smoothed"


class Method(NamedTuple):
    head: Callable[[], Any]
    loss: Callable[[float], Any]  # of the temperature
    to_probabilities: Callable[[float], Any]


def cross_entropy(_: float) -> Any:
    return keras.losses.CategoricalCrossentropy(from_logits=True)


def hinton(temperature: float) -> Any:
    return lambda soft, logits: (
        temperature**2
        * keras.losses.categorical_crossentropy(soft, logits / temperature, from_logits=True)
    )


dense = functools.partial(keras.layers.Dense, 10)
METHODS = {
    HARD: Method(dense, cross_entropy, lambda _: "softmax"),
    SOFT: Method(dense, cross_entropy, lambda _: "softmax"),
    HINTON: Method(dense, hinton, lambda t: lambda logits: keras.ops.softmax(logits / t)),
    DIRICHLET: Method(dense, lambda _: dirichlet_loss, lambda _: "softmax"),
    LINEAR: Method(lambda: CCHead(10, True, "linear"), lambda _: CCLoss(), lambda _: CCMean()),
    DEFAULT: Method(lambda: CCHead(10), lambda _: CCLoss(), lambda _: CCMean()),
    SMOOTHED: Method(
        lambda: CCHead(10, floor=0.03, gain=3.0),
        lambda _: CCLoss(label_smoothing=0.2),
        lambda _: CCMean(label_smoothing=0.2),
    ),
}


@dataclasses.dataclass(frozen=True)
class Run:
    method: str
    temperature: float
    rate: float
    batch_size: int
    epochs: int
    cosine: bool = False
    seed: int = 0


class Part(NamedTuple):
    """Images with their labels and the teacher's logits."""

    x: np.ndarray
    labels: np.ndarray
    logits: np.ndarray

    def targets(self, temperature: float) -> dict[str, np.ndarray]:
        soft = softmax(self.logits / temperature, -1)
        return {"soft_targets": soft, "labels": self.labels}


def make_trainer(run: Run, teacher: keras.Model, size: int, **options: Any) -> DistillationTrainer:
    keras.utils.set_random_seed(run.seed)
    method, student = METHODS[run.method], digits.make_student(METHODS[run.method].head())
    trainer = DistillationTrainer(teacher, student, run.temperature, float(run.method == HARD))
    steps = run.epochs * -(-size // run.batch_size)
    rate = keras.optimizers.schedules.CosineDecay(run.rate, steps) if run.cosine else run.rate
    trainer.compile(keras.optimizers.Adam(rate), method.loss(run.temperature), **options)
    return trainer


def score(run: Run, teacher: keras.Model, train: Part, held_out: Part) -> dict[str, float]:
    """Accuracy, and RMSE against the teacher at the run's temperature and at 1."""
    trainer = make_trainer(run, teacher, len(train.x), steps_per_execution=1000)
    trainer.fit(train.x, train.targets(run.temperature), run.batch_size, run.epochs, verbose=0)
    student = trainer.export_student(METHODS[run.method].to_probabilities(run.temperature))
    predicted = keras.ops.convert_to_numpy(student(held_out.x)).astype(float)
    sharpened = predicted**run.temperature / (predicted**run.temperature).sum(1, keepdims=True)

    def rmse(probabilities: np.ndarray, temperature: float) -> float:
        errors = probabilities - held_out.targets(temperature)["soft_targets"]
        return float(np.sqrt(np.mean(errors**2)))

    # A run that diverged scores NaN, and stays in the tables as NaN.
    accuracy = 100 * np.mean(predicted.argmax(1) == held_out.labels)
    return {
        "accuracy": float(accuracy if np.isfinite(predicted).all() else np.nan),
        "rmse": rmse(predicted, run.temperature),
        "rmse at T=1": rmse(sharpened, 1.0),
    }
