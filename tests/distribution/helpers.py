import tensorflow as tf
import tensorflow_probability as tfp


def bernoulli(logits):
    return tfp.distributions.ContinuousBernoulli(tf.convert_to_tensor(logits), dtype="float64")
