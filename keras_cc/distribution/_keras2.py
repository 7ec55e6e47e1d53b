"""A distribution layer for Keras 2 (`tf_keras`), in the manner of `tfp.layers`."""

from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
import tf_keras

from keras_cc._arrays import Tensor
from keras_cc.distribution._continuous_categorical import ContinuousCategorical
from keras_cc.distribution._tilted_dirichlet import TiltedDirichlet


def parameters_of(outputs: Any) -> dict[str, Any] | None:
    """The arguments of the distribution, if this is the output of a distribution layer."""
    dist = getattr(outputs, "tensor_distribution", None)
    if dist is None:
        return None
    if isinstance(dist, TiltedDirichlet):
        logits = dist.logits_parameter()
        return {"logits": logits, "concentration": dist.concentration + tf.zeros_like(logits)}
    if not isinstance(dist, ContinuousCategorical):
        raise ValueError(f"The model emits a {type(dist).__name__}. Call it on `x` to get that.")
    return {"logits": dist.logits_parameter(), "sampler": dist.sampler, "gradient": dist.gradient}


@tf_keras.saving.register_keras_serializable("keras_cc")
class ContinuousCategoricalLayer(tfp.layers.DistributionLambda):
    """A `tf_keras` layer from `[..., K]` logits to a `ContinuousCategorical`.

    >>> import tf_keras
    >>> layer = keras_cc.ContinuousCategoricalLayer
    >>> model = tf_keras.Sequential([tf_keras.layers.Dense(layer.params_size(3)), layer(3)])
    >>> model.compile("adam", loss=lambda shares, rv: -rv.log_prob(shares))

    In Keras 3, where `tfp.layers` does not work, use `CCSample` and `CCLoss`. Access this
    class's name before you load a saved model that holds it. In Keras 2 both distributions
    also work in `tfp.layers.DistributionLambda`, and with `KLDivergenceRegularizer`.

    Args:
        event_size: K, the number of classes.
        convert_to_tensor_fn: What the output stands for as a tensor: a function of
            the distribution, or a name such as `"mean"`.
        sampler: See `ContinuousCategorical`.
        gradient: See `ContinuousCategorical`.
        validate_args: See `ContinuousCategorical`.
        **kwargs: Arguments of a `tf_keras` layer, such as `activity_regularizer`.
    """

    def __init__(
        self,
        event_size: int,
        convert_to_tensor_fn: Any = tfp.distributions.Distribution.sample,
        sampler: str = "auto",
        gradient: str = "implicit",
        validate_args: bool = False,
        **kwargs: Any,
    ) -> None:
        options: dict[str, Any] = {
            "event_size": event_size,
            "sampler": sampler,
            "gradient": gradient,
            "validate_args": validate_args,
        }
        new = ContinuousCategoricalLayer.new
        super().__init__(lambda params: new(params, **options), convert_to_tensor_fn, **kwargs)
        self._options = options

    @staticmethod
    def new(params: Tensor, event_size: int, **options: Any) -> ContinuousCategorical:
        """The distribution for these parameters; `options` go to its constructor."""
        params = tf.convert_to_tensor(params)
        if params.shape[-1] not in (None, event_size):
            raise ValueError(
                f"Expected params_size({event_size}) = {event_size} parameters on the last "
                f"axis. Received shape {params.shape}. Give the previous layer that many units."
            )
        return ContinuousCategorical(logits=params, **options)

    @staticmethod
    def params_size(event_size: int, name: str | None = None) -> int:
        """The number of units that the previous layer needs."""
        return event_size

    def get_config(self) -> dict[str, Any]:
        # The base class pickles its function, which ties a file to one Python version.
        config = tf_keras.layers.Layer.get_config(self)
        convert = tf_keras.utils.legacy.serialize_keras_object(self._convert_to_tensor_fn)
        regularizer = tf_keras.regularizers.serialize(self.activity_regularizer)
        return {
            **config,
            **self._options,
            "convert_to_tensor_fn": convert,
            "activity_regularizer": regularizer,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Any:
        regularizer = tf_keras.regularizers.get(config.get("activity_regularizer"))
        return cls(**{**config, "activity_regularizer": regularizer})
