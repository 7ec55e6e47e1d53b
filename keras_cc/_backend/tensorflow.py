"""The TensorFlow backend. Kernels run under XLA even where Keras turns it off."""

import bisect
import contextlib
import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_cc._backend import tensorflow_graph
from keras_cc._backend.common import (
    GradientRule,
    Kernel,
    Tensor,
    block_rows,
    evaluated,
    row_buckets,
)

_PORTABLE = contextvars.ContextVar("portable", default=False)  # While such a kernel is traced.


@functools.lru_cache(maxsize=256)
def _compiled(kernel: Kernel, specs: tuple[tf.TensorSpec, ...]) -> Any:
    return tf.function(kernel, input_signature=specs, jit_compile=True, autograph=False)


@functools.lru_cache(maxsize=256)
def _compiled_if_large(kernel: Kernel, specs: tuple[Any, ...]) -> Callable[..., Any]:
    """A function of `large` and the arrays. The kernel is traced once, for both ways."""
    plain = tf.function(kernel, input_signature=specs, autograph=False)
    compiled = _compiled(lambda *arrays: plain(*arrays), specs)

    def call(large: Tensor, *arrays: Tensor) -> Any:
        if tf.is_symbolic_tensor(large):
            return tf.cond(large, lambda: compiled(*arrays), lambda: plain(*arrays))
        return (compiled if large else plain)(*arrays)

    return call


@functools.lru_cache(maxsize=256)
def _in_blocks(kernel: Kernel, specs: tuple[tf.TensorSpec, ...], step: int) -> Any:
    plain = tf.function(kernel, input_signature=specs, autograph=False).get_concrete_function()

    def blocked(*arrays: Tensor) -> tuple[Tensor, ...]:
        rows = tf.shape(arrays[0])[0]
        size = tf.minimum(rows, step)

        def fill(start: Tensor, outputs: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
            first = tf.minimum(start, rows - size)  # The last block overlaps the one before.
            parts = plain(*(tf.slice(x, [first, 0], [size, x.shape[1]]) for x in arrays))
            return start + step, [
                tf.ensure_shape(
                    keras.ops.slice_update(x, [first, 0][: x.shape.rank], part), x.shape
                )
                for x, part in zip(outputs, parts, strict=True)
            ]

        empty = [tf.zeros([rows, *x.shape[1:]], x.dtype) for x in plain.structured_outputs]
        return tuple(tf.while_loop(lambda start, _: start < rows, fill, (0, empty))[1])

    return _compiled(blocked, specs)


def padded_rows(rows: Tensor, width: int | None) -> Tensor:
    """The compiled size for `rows`, which is an int or a scalar tensor."""
    buckets = row_buckets(width)
    if isinstance(rows, int):
        return buckets[bisect.bisect_left(buckets, rows)]
    return tf.reduce_min(tf.where(buckets >= rows, buckets, buckets[-1]))


def _as_rows(array: Tensor, like: Tensor) -> Tensor:
    if like.shape.rank == 2 and array.shape.rank is not None:
        return array
    if like.shape.rank is None or array.shape.rank is None:
        tail = [None]
    else:
        tail = array.shape[like.shape.rank - 1 :].as_list()
    shape: Tensor = tf.shape(array) if None in tail else None
    return tf.reshape(array, [-1, *(size or shape[i - len(tail)] for i, size in enumerate(tail))])


def _as_batch(output: Tensor, like: Tensor) -> Tensor:
    if like.shape.rank == 2:
        return output
    static = like.shape[:-1].concatenate(output.shape[1:])
    if static.is_fully_defined():
        return tf.reshape(output, static)
    output = tf.reshape(output, tf.concat([tf.shape(like)[:-1], tf.shape(output)[1:]], 0))
    output.set_shape(static)
    return output


@tf.autograph.experimental.do_not_convert
def run(
    kernel: Kernel,
    *arrays: Tensor,
    portable: bool = False,
    compile_above: int | None = None,
    blocks: bool = False,
) -> tuple[Tensor, ...]:
    flat = [_as_rows(tf.stop_gradient(array), arrays[0]) for array in arrays]
    if portable and not tf.executing_eagerly():
        token = _PORTABLE.set(True)
        try:
            return tuple(_as_batch(tf.stop_gradient(x), arrays[0]) for x in kernel(*flat))
        finally:
            _PORTABLE.reset(token)
    rows, width = flat[0].shape
    if rows is None:
        rows = tf.shape(flat[0])[0]
    # A graph with fixed shapes is traced anew for each of them anyway.
    fixed = not tf.executing_eagerly() and isinstance(rows, int) and rows > 0
    large: Any = not (compile_above and width) or rows > compile_above // width
    padding = 0 if fixed and compile_above is None else padded_rows(rows, width) - rows
    if large is not True:
        padding = (
            tf.where(large | (rows == 0), padding, 0)
            if tf.is_tensor(large)
            else padding * (rows == 0)
        )
    padded = tf.is_tensor(padding) or padding > 0
    if padded:
        flat = [tf.pad(x, [[0, padding]] + [[0, 0]] * (x.shape.rank - 1)) for x in flat]
    specs = tuple(tf.TensorSpec([None, *array.shape[1:]], array.dtype) for array in flat)
    if compile_above:
        results = _compiled_if_large(kernel, specs)(large, *flat)
    elif blocks and (step := block_rows(None if tf.is_tensor(rows) else rows, width)):
        results = _in_blocks(kernel, specs, step)(*flat)
    else:
        results = _compiled(kernel, specs)(*flat)
    if not tf.is_tensor(large):
        _vectorize_as(results[0], functools.partial(run, kernel, blocks=blocks))
    outputs = []
    for output in results:
        output = tf.stop_gradient(output[:rows] if padded else output)
        output.set_shape([None if tf.is_tensor(rows) else rows, *output.shape[1:]])
        outputs.append(_as_batch(output, arrays[0]))
    return tuple(outputs)


@tf.autograph.experimental.do_not_convert
def with_gradient(value: Tensor, rule: GradientRule, *arrays: Tensor) -> Tensor:
    count = len(arrays)

    @tf.custom_gradient
    def identity(value: Tensor, *inputs: Tensor) -> tuple[Tensor, Any]:
        def gradient(upstream: Tensor) -> tuple[Tensor, ...]:
            gradients = map(evaluated, rule(tf.convert_to_tensor(upstream), *inputs[:count]))
            return None, *gradients, *[None] * len(inputs[count:])

        return value, gradient

    def vectorized(*tensors: Tensor) -> list[Tensor]:
        # The operation passes on the result, and then the arguments of `identity`.
        return [with_gradient(tensors[1], rule, *tensors[2:]), *tensors[1:]]

    markers = _varying_marker()
    output = identity(value, *arrays, *markers)
    _vectorize_as(output, vectorized, len(markers))
    return output


def _varying_marker() -> list[Tensor]:
    """In the body of a vectorized map, an empty tensor that differs between its steps.

    The map copies an operation whose inputs are the same for all steps, such as a variable's
    value, and asks for no rule. A tape would then miss the custom gradient.
    """
    if tf.executing_eagerly() or "loop_body" not in tf.get_current_name_scope():
        return []
    return [tf.random.uniform([0], seed=1)]


def _vectorize_as(
    output: Tensor, function: Callable[..., Sequence[Tensor]], markers: int = 0
) -> None:
    """Makes `tf.vectorized_map` replace the operation behind `output` with `function`.

    By itself it drops a custom gradient, and rewrites a compiled kernel one operation at a
    time. TensorFlow has no public way to give it a rule, but looks for this attribute.
    """

    def convert(node: Any) -> list[Any]:
        count = node.num_inputs - markers
        if any(given.is_stacked for given in node.inputs[:count]):
            node.stack_inputs()
        outputs = function(*(given.t for given in node.inputs[:count]))
        return [*(node.inputs[0]._replace(t=tensor) for tensor in outputs), *node.inputs[count:]]

    if tf.is_symbolic_tensor(output):
        output.op.pfor_converter = convert


@tf.autograph.experimental.do_not_convert
def pullback(function: Callable[..., Tensor], upstream: Tensor, *arrays: Tensor) -> list[Tensor]:
    # Fresh tensors keep the derivatives partial when one array depends on another.
    inputs = [tf.identity(array) for array in arrays]
    if not tf.executing_eagerly():
        # A tape records nothing while a ForwardAccumulator is busy, and the trace is kept.
        return tf.gradients(function(*inputs), inputs, upstream, unconnected_gradients="zero")
    with tf.GradientTape() as tape:
        tape.watch(inputs)
        output = function(*inputs)
    return tape.gradient(output, inputs, upstream)


@tf.autograph.experimental.do_not_convert
def require(condition: Tensor, message: str) -> None:
    holds = tf.reduce_all(condition)
    if not tf.executing_eagerly():
        tf.raw_ops.Assert(condition=holds, data=[tf.constant(message)])
    elif not holds:
        raise ValueError(message)


def constant(values: Any, like: Tensor) -> Tensor:
    return tf.constant(values, like.dtype)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    on_cpu = all(device.device_type == "CPU" for device in tf.config.get_visible_devices())
    if a.dtype == tf.float64 or (on_cpu and not _PORTABLE.get()):
        return tf.matmul(a, b)
    # TensorFlow has no switch for the precision of one product, so this is written as a sum.
    # That also keeps TFLite from quantizing the table.
    return tf.reduce_sum(b[:, None] * tf.transpose(a)[..., None], 0)


def length(array: Tensor, axis: int) -> Tensor:
    return tf.shape(array)[axis]


def replica_seed(seed: Tensor) -> Tensor:
    """A seed of this replica's own, from a state that all replicas share."""
    context = tf.distribute.get_replica_context()
    replica = context.replica_id_in_sync_group if context else 0
    return tf.random.fold_in(tf.cast(seed, tf.int32), replica)


def num_replicas() -> int:
    return int(tf.distribute.get_strategy().num_replicas_in_sync)


def has_values(tensor: Tensor) -> bool:
    return bool(tf.executing_eagerly())


def dense(values: Any) -> Any:
    if isinstance(values, tf.RaggedTensor):
        raise ValueError(
            "Received a ragged tensor. Pad it with `to_tensor()`: all-zero target rows are padding."
        )
    if isinstance(values, tf.SparseTensor):
        padded = tf.sparse.to_dense(tf.sparse.reorder(values))
        padded.set_shape(values.shape)
        return padded
    return values


frozen = contextlib.nullcontext
settle = keras.ops.while_loop
ops = keras.ops
aliases = tensorflow_graph.aliases
is_softmax = tensorflow_graph.is_softmax
softmax_input = tensorflow_graph.softmax_input
