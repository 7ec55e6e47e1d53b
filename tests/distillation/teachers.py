"""Teachers that several tests share."""

import keras


def network(*steps):
    return keras.Sequential([keras.Input((4,)), *steps])


class Normalized(keras.Model):
    def call(self, x):
        squares = keras.ops.square(x[:, :3])
        return squares / keras.ops.sum(squares, -1, keepdims=True)
