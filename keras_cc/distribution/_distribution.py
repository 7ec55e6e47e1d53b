"""The `tfd.Distribution` class."""

import math
from typing import Any

import keras
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from keras_cc import ops
from keras_cc._backend import Tensor
from keras_cc._checks import as_tensor, check_classes
from keras_cc._family import log_of_probs
from keras_cc.distribution import _information, _marginals
from keras_cc.distribution._characteristic import characteristic_function
from keras_cc.distribution._envelopes import ENVELOPES
from keras_cc.distribution._gradients import GRADIENTS
from keras_cc.distribution._rejection import acceptance_rate
from keras_cc.distribution._select import where
from keras_cc.distribution._support import (
    event_space_bijector,
    parameter_assertions,
    sample_assertions,
    simplex_bijector,
)


class ContinuousCategorical(tfd.AutoCompositeTensorDistribution):
    """The distribution on the closed simplex with density `exp(logits . x) / Z`.

    >>> dist = keras_cc.ContinuousCategorical(logits=[0.0, 0.0, 0.0])
    >>> round(float(dist.prob([0.5, 0.5, 0.0])), 4)  # zeros are in the support
    2.0
    >>> dist.sample(5, seed=(1, 2)).shape
    TensorShape([5, 3])

    Events are `[..., K]`, as in `tfd.Dirichlet`, and the base measure is Lebesgue
    measure on the first K - 1 coordinates. A logit of `-inf`, or a probability of 0,
    marks a class as absent. Its share is then 0, and the measure is that of the face
    on the remaining classes.

    Args:
        logits: `[..., K]` natural parameters. A common offset changes nothing.
        probs: `[..., K]`, the parameter lambda: `softmax(logits)`. It is not the
            mean; see `from_mean`. Pass exactly one of `logits` and `probs`.
        sampler: `"auto"` is exact and efficient at any K. `"naive"`, `"ordered"` and
            `"permutation"` are the paper's. They are exact too, but often cannot
            finish beyond about ten classes; then they raise, or give NaN under XLA.
        gradient: How samples are differentiated. `"implicit"` is unbiased. Its
            backward pass takes time proportional to K**2 for each draw, is limited to
            K <= 2048, and has no derivative of its own. `"proposal"` is the paper's
            estimator, which is **biased**: at three zero logits it gives 1/12 for
            the derivative of a mean whose true value is 1/18.
        validate_args: Whether to check parameters and samples, at some cost.
        allow_nan_stats: If False, an undefined statistic raises instead of being NaN.
        name: The name of the distribution.
    """

    def __init__(
        self,
        logits: Any = None,
        probs: Any = None,
        sampler: str = "auto",
        gradient: str = "implicit",
        validate_args: bool = False,
        allow_nan_stats: bool = True,
        name: str = "ContinuousCategorical",
    ) -> None:
        parameters = dict(locals())
        if (logits is None) == (probs is None):
            raise ValueError("Pass exactly one of `logits` and `probs`.")
        for label, choice, choices in (
            ("sampler", sampler, ENVELOPES),
            ("gradient", gradient, GRADIENTS),
        ):
            if choice not in choices:
                raise ValueError(f"`{label}` must be one of {list(choices)}. Received {choice!r}.")
        with tf.name_scope(name) as name:
            self._logits, self._probs = _parameter(logits, "logits"), _parameter(probs, "probs")
            self._sampler, self._gradient = sampler, gradient
            super().__init__(
                dtype=tf.float64 if self._given.dtype == tf.float64 else tf.float32,
                reparameterization_type=tfd.FULLY_REPARAMETERIZED,
                validate_args=validate_args,
                allow_nan_stats=allow_nan_stats,
                parameters=parameters,
                name=name,
            )

    @classmethod
    def from_eta(cls, eta: Any, **kwargs: Any) -> "ContinuousCategorical":
        """From the paper's `[..., K - 1]` natural parameters. A variable stays live."""
        return cls(logits=_derived(ops.logits_from_eta, eta), **kwargs)

    @classmethod
    def from_mean(cls, mean: Any, **kwargs: Any) -> "ContinuousCategorical":
        """From `[..., K]` expected shares. A zero gives an absent class."""
        return cls(logits=_derived(ops.logits_from_mean, mean), **kwargs)

    @classmethod
    def _parameter_properties(cls, dtype: Any, num_classes: Any = None) -> dict[str, Any]:
        return {
            "logits": tfp.util.ParameterProperties(
                event_ndims=1, shape_fn=lambda sample_shape: sample_shape
            ),
            "probs": tfp.util.ParameterProperties(
                event_ndims=1,
                shape_fn=lambda sample_shape: sample_shape,
                default_constraining_bijector_fn=simplex_bijector,
                is_preferred=False,
            ),
        }

    @classmethod
    def _maximum_likelihood_parameters(cls, value: Tensor) -> dict[str, Tensor]:
        return {"logits": ops.logits_from_mean(tf.reduce_mean(as_tensor(value), 0))}

    @property
    def logits(self) -> Tensor | None:
        """The argument `logits`."""
        return self._logits

    @property
    def probs(self) -> Tensor | None:
        """The argument `probs`."""
        return self._probs

    @property
    def sampler(self) -> str:
        """The name of the sampler."""
        return self._sampler

    @property
    def gradient(self) -> str:
        """The name of the gradient estimator."""
        return self._gradient

    def logits_parameter(self, name: str = "logits_parameter") -> Tensor:
        """The logits, from whichever parameter was given."""
        with self._name_and_control_scope(name):
            return self._read_logits()

    def probs_parameter(self, name: str = "probs_parameter") -> Tensor:
        """The parameter lambda, from whichever parameter was given."""
        with self._name_and_control_scope(name):
            return tf.nn.softmax(self._read_logits()) if self._probs is None else self._read()

    def moment_generating_function(self, t: Any, name: str = "mgf") -> Tensor:
        """`E[exp(t . x)]` for `[..., K]` values of `t`."""
        with self._name_and_control_scope(name):
            logits, t = _information.shifted(self._wide_logits()), as_tensor(t, "float64")
            log_value = ops.log_normalizer(logits + t) - ops.log_normalizer(logits)
            return tf.cast(tf.exp(log_value), self.dtype)

    def characteristic_function(self, t: Any, name: str = "characteristic_function") -> Tensor:
        """`E[exp(i t . x)]` for real `[..., K]` values of `t`, as a complex tensor."""
        with self._name_and_control_scope(name):
            value = characteristic_function(self._wide_logits(), as_tensor(t, "float64"))
            return value if self.dtype == tf.float64 else tf.cast(value, tf.complex64)

    def skewness(self, name: str = "skewness") -> Tensor:
        """The skewness of each share, `[..., K]`. It is undefined for an absent class."""
        with self._name_and_control_scope(name):
            return self._defined(_marginals.standardized_moments(self._read_logits())[0])

    def kurtosis(self, excess: bool = True, name: str = "kurtosis") -> Tensor:
        """The kurtosis of each share, `[..., K]`; with `excess`, a normal's is 0."""
        with self._name_and_control_scope(name):
            kurtosis = self._defined(_marginals.standardized_moments(self._read_logits())[1])
            return kurtosis - 3 if excess else kurtosis

    def marginal_cdf(self, value: Any, index: Any = None, name: str = "marginal_cdf") -> Tensor:
        """`P(x[index] <= value)`, where `value` broadcasts with the batch shape.

        Without `index`, this is for every class along a last axis, and `value`
        broadcasts with `[..., K]`. That takes K times the time and memory.
        """
        with self._name_and_control_scope(name):
            value = as_tensor(value, "float64")
            marginals = _marginals.Marginals(self._read_logits(), index, value)
            return tf.cast(marginals.cdf(value), self.dtype)

    def marginal_quantile(
        self, value: Any, index: Any = None, name: str = "marginal_quantile"
    ) -> Tensor:
        """The inverse of `marginal_cdf`, at probabilities `value`; NaN outside [0, 1]."""
        with self._name_and_control_scope(name):
            value = as_tensor(value, "float64")
            marginals = _marginals.Marginals(self._read_logits(), index, value)
            return tf.cast(marginals.quantile(value), self.dtype)

    def acceptance_rate(
        self, num_proposals: int = 1000, seed: Any = None, name: str = "acceptance_rate"
    ) -> Tensor:
        """An unbiased estimate of the fraction of proposals that the sampler accepts."""
        with self._name_and_control_scope(name):
            seed = tfp.random.sanitize_seed(seed)
            rate = acceptance_rate(self._sampler, self._rows(), num_proposals, seed)
            return tf.reshape(rate, self.batch_shape_tensor())

    @property
    def _given(self) -> Tensor:
        return self._probs if self._logits is None else self._logits

    def _read(self) -> Tensor:
        return tf.cast(tf.convert_to_tensor(self._given), self.dtype)

    def _read_logits(self) -> Tensor:
        return self._read() if self._probs is None else log_of_probs(self._read())

    def _wide_logits(self) -> Tensor:
        return tf.cast(self._read_logits(), tf.float64)

    def _rows(self) -> Tensor:
        logits = self._read_logits()
        return tf.reshape(logits, [-1, self.event_shape[0] or tf.shape(logits)[-1]])

    def _defined(self, statistic: Tensor) -> Tensor:
        if self.allow_nan_stats:
            return statistic
        return tf.debugging.check_numerics(statistic, "Undefined for a share that is constant")

    def _event_shape(self) -> tf.TensorShape:
        return self._given.shape[-1:].with_rank(1)

    def _event_shape_tensor(self) -> Tensor:
        return tf.shape(self._read())[-1:]

    def _log_prob(self, x: Tensor) -> Tensor:
        x = tf.cast(x, self.dtype)
        if not x.shape[-1:].is_compatible_with(self.event_shape):
            raise ValueError(
                f"Events must have all K = {self.event_shape[0]} shares on their last axis. "
                f"Received shape {x.shape}. If the last share is left out, append it."
            )
        return _information.log_density(self._read_logits(), x)

    def _sample_n(self, n: Tensor, seed: Any = None) -> Tensor:
        seed = tfp.random.sanitize_seed(seed, salt="continuous_categorical")
        static = tf.get_static_value(n)
        count = tf.cast(n, tf.int32) if static is None else int(static)
        draws = GRADIENTS[self._gradient](self._sampler, self._rows(), count, seed)
        shape = tf.concat([[count], self.batch_shape_tensor(), self.event_shape_tensor()], 0)
        return tf.reshape(draws, shape)

    def _mean(self) -> Tensor:
        return ops.mean(self._read_logits())

    def _variance(self) -> Tensor:
        return ops.variance(self._read_logits())

    def _stddev(self) -> Tensor:
        variance = self._variance()  # An absent class gets a gradient of 0, not NaN.
        return where(variance == 0, 0.0, tf.sqrt(where(variance == 0, 1.0, variance)))

    def _covariance(self) -> Tensor:
        return ops.covariance(self._read_logits())

    def _mode(self) -> Tensor:
        """The vertex of the largest logit; of the first one, if several tie."""
        logits = self._read_logits()
        vertex = tf.one_hot(tf.argmax(logits, -1), tf.shape(logits)[-1], dtype=self.dtype)
        return where(tf.reduce_all(logits < math.inf, -1, keepdims=True), vertex, math.nan)

    def _entropy(self) -> Tensor:
        return _information.entropy(self._read_logits())

    def _default_event_space_bijector(self) -> Any:
        return event_space_bijector(self._read_logits(), self.validate_args)

    def _parameter_control_dependencies(self, is_init: bool) -> list[Any]:
        if not self.validate_args or is_init == _is_live(self._given):
            return []
        return parameter_assertions(self._read(), is_logits=self._probs is None)

    def _sample_control_dependencies(self, x: Tensor) -> list[Any]:
        return sample_assertions(tf.cast(x, self.dtype)) if self.validate_args else []


@tfd.RegisterKL(ContinuousCategorical, ContinuousCategorical)
def _kl_divergence(
    p: ContinuousCategorical, q: ContinuousCategorical, name: str | None = None
) -> Tensor:
    if not p.event_shape.is_compatible_with(q.event_shape):
        raise ValueError(
            "A KL divergence needs two distributions over the same classes. "
            f"Received event shapes {p.event_shape} and {q.event_shape}."
        )
    with tf.name_scope(name or "kl_continuous_categorical"):
        return _information.kl_divergence(p.logits_parameter(), q.logits_parameter())


def _is_live(value: Any) -> bool:
    """Whether a value can change, and so must be read afresh at each call."""
    return isinstance(value, tf.Variable | tf.Module)


def _parameter(value: Any, name: str) -> Tensor | None:
    if value is None:
        return None
    value = value.value if isinstance(value, keras.Variable) else value
    if not _is_live(value):
        value = as_tensor(value)
    check_classes(value, name)
    return value


def _derived(function: Any, value: Any) -> Tensor:
    value = value.value if isinstance(value, keras.Variable) else value
    logits = function(value)
    if not _is_live(value):
        return logits
    return tfp.util.DeferredTensor(value, function, dtype=logits.dtype, shape=logits.shape)
