"""Lets the public functions take the symbolic tensors of a Functional model."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import keras

from keras_cc._backend import Tensor
from keras_cc._checks import compute_dtype

Function = TypeVar("Function", bound=Callable[..., Tensor])
ShapeRule = Callable[[tuple[Any, ...]], tuple[Any, ...]]
_FUNCTIONS: dict[str, tuple[Callable[..., Tensor], ShapeRule]] = {}


@keras.saving.register_keras_serializable("keras_cc")
class CCOperation(keras.Operation):
    """A function of `keras_cc.ops`, by name, as a node of a model."""

    def __init__(self, function: str, name: str | None = None) -> None:
        super().__init__(name=name)
        self.function = function

    def call(self, values: Tensor) -> Tensor:
        return _FUNCTIONS[self.function][0](values)

    def compute_output_spec(self, values: keras.KerasTensor) -> keras.KerasTensor:
        shape = _FUNCTIONS[self.function][1](values.shape)
        return keras.KerasTensor(shape, compute_dtype(values.dtype))

    def get_config(self) -> dict[str, Any]:
        return {"function": self.function, "name": self.name}


def symbolic(shape_rule: ShapeRule = lambda shape: shape) -> Callable[[Function], Function]:
    """Decorates a function of one tensor, given its output shape."""

    def decorate(function: Function) -> Function:
        _FUNCTIONS[function.__name__] = function, shape_rule

        @functools.wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Tensor:
            given = [*args, *kwargs.values()]
            if len(given) == 1 and isinstance(given[0], keras.KerasTensor):
                return CCOperation(function.__name__)(given[0])
            return function(*args, **kwargs)

        return cast(Function, wrapper)

    return decorate
