"""The layer that draws shares."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_cc import _backend, _family, _sampling
from keras_cc._arrays import Tensor
from keras_cc._marks import zero_rows
from keras_cc.layers._mean import SharesLayer


@keras.saving.register_keras_serializable("keras_cc")
class CCSample(SharesLayer):
    """Draws shares from `[..., K]` logits, with gradients: a latent variable on the simplex.

    >>> layer = keras_cc.CCSample(kl_weight=1.0, mean_at_inference=True, seed=0)
    >>> tuple(layer(np.zeros((2, 3), "float32"), training=True).shape)
    (2, 3)

    Each call makes fresh draws.

    Args:
        kl_weight: Adds this multiple of KL(posterior || prior) to the model's loss,
            averaged over the unmasked rows.
        prior_logits: The `[K]` finite logits of the prior; uniform by default. Classes
            that are absent from a row are left out of its prior too.
        mean_at_inference: Whether to output the mean when not training.
        sampler: See `ContinuousCategorical`.
        gradient: See `ContinuousCategorical`.
        seed: An integer that makes the sequence of draws repeatable.
        **kwargs: Arguments of `keras.Layer`. Half precision is never used.
    """

    def __init__(
        self,
        kl_weight: float = 0.0,
        prior_logits: Any = None,
        mean_at_inference: bool = False,
        sampler: str = "auto",
        gradient: str = "implicit",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        if not 0 <= kl_weight < math.inf:
            raise ValueError(f"`kl_weight` must be 0 or positive. Received {kl_weight}.")
        if prior_logits is not None:
            prior_logits = np.asarray(prior_logits, float)
            if prior_logits.ndim != 1 or not np.isfinite(prior_logits).all():
                raise ValueError(
                    f"`prior_logits` must be K finite numbers. Received {prior_logits}. "
                    "Mark an absent class in the layer's input instead."
                )
            prior_logits = prior_logits.tolist()
        _sampling.check_options(sampler or "auto", gradient or "implicit")
        super().__init__(**kwargs)
        self.kl_weight, self.prior_logits = kl_weight, prior_logits
        self.mean_at_inference = mean_at_inference
        self.sampler, self.gradient, self.seed = sampler, gradient, seed
        self.seed_generator = keras.random.SeedGenerator(seed)

    def build(self, input_shape: Any) -> None:
        if self.prior_logits is not None and input_shape[-1] not in (None, len(self.prior_logits)):
            raise ValueError(
                f"`prior_logits` has {len(self.prior_logits)} entries, but the input has shape "
                f"{input_shape}. Give one for each class."
            )

    def call(self, inputs: Tensor, training: bool = False, mask: Tensor | None = None) -> Tensor:
        logits = zero_rows(self.read(inputs), None if mask is None else ops.cast(mask, "int32"))
        options = {"sampler": self.sampler or "auto", "gradient": self.gradient or "implicit"}
        if self.kl_weight:
            prior = ops.convert_to_tensor(np.array(self.prior_logits or 0.0), logits.dtype)
            divergence = _family.divergence(
                logits, ops.where(logits == -math.inf, -math.inf, prior)
            )
            weight = ops.ones_like(divergence) if mask is None else ops.cast(mask, logits.dtype)
            total = ops.sum(ops.where(weight > 0, divergence, 0.0))
            self.add_loss(self.kl_weight * total / ops.maximum(ops.sum(weight), 1.0))
        if self.mean_at_inference and not training:
            return self.write(_family.mean(logits), logits=logits, **options)
        seed = _backend.random.layer_seed(self.seed_generator.next())
        return self.write(_sampling.sample(logits, seed, **options), logits=logits, **options)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "kl_weight": self.kl_weight,
            "prior_logits": self.prior_logits and list(self.prior_logits),
            "mean_at_inference": self.mean_at_inference,
            "sampler": self.sampler,
            "gradient": self.gradient,
            "seed": self.seed,
        }
