"""A trainer and its fit, which another process can make too."""

import keras

from keras_cc import DistillationTrainer
from tests.distillation import models
from tests.distillation.models import X


def fresh(seed=0):
    keras.utils.set_random_seed(seed)
    trainer = DistillationTrainer(models.teacher(), models.student(), temperature=2.0)
    trainer.compile("adam")
    return trainer


def fit(trainer, epochs, **options):
    return trainer.fit(X, epochs=epochs, batch_size=11, shuffle=False, verbose=0, **options)
