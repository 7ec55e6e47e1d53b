"""A model that holds teachers, and trains only its student."""

from typing import Any

import keras

from keras_cc import _backend


class TrainsOnlyTheStudent(keras.Model):
    """The teachers are sublayers, so that they are saved and, on JAX, passed as state.

    This keeps them out of training without touching their flags.
    """

    teacher: Any
    student: keras.Model

    @property
    def _teachers(self) -> list[keras.Model]:
        return [model for model in keras.tree.flatten(self.teacher) if model is not None]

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

    # PyTorch's DistributedDataParallel waits for a gradient of every parameter that could have
    # one when it wrapped the model. Keras wraps it in whichever of these is called first.

    def make_train_function(self, *args: Any, **kwargs: Any) -> Any:
        with _backend.frozen(self.non_trainable_weights):
            return super().make_train_function(*args, **kwargs)

    def make_test_function(self, *args: Any, **kwargs: Any) -> Any:
        with _backend.frozen(self.non_trainable_weights):
            return super().make_test_function(*args, **kwargs)

    def make_predict_function(self, *args: Any, **kwargs: Any) -> Any:
        with _backend.frozen(self.non_trainable_weights):
            return super().make_predict_function(*args, **kwargs)
