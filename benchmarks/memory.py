"""The peak memory of a step, as TensorFlow's allocator counts it.

The allocator counts every tensor only under settings that would change the timings, so
the steps run again in a child process.
"""

import json
import os
import subprocess
import sys
import time

import tensorflow as tf
from contenders import value_and_gradient

# The arguments of `value_and_gradient`.
Case = tuple[str, int, int, str, bool]
_SETTINGS = {"TF_ENABLE_ONEDNN_OPTS": "0", "TF_CPU_ALLOCATOR_USE_BFC": "true"}


def peak_megabytes(cases: list[Case]) -> list[float]:
    """Returns, for each case, the most that a warm call allocates beyond its two inputs."""
    command = [sys.executable, __file__, json.dumps(cases)]
    output = subprocess.check_output(command, env=os.environ | _SETTINGS)
    return json.loads(output.splitlines()[-1])


def _measure(case: Case) -> float:
    step, peaks = value_and_gradient(*case), []
    step()
    for _ in range(3):
        time.sleep(0.02)  # The last call's buffers are freed by other threads.
        tf.config.experimental.reset_memory_stats("CPU:0")
        before = tf.config.experimental.get_memory_info("CPU:0")["current"]
        step()
        peaks.append(tf.config.experimental.get_memory_info("CPU:0")["peak"] - before)
    if max(peaks) <= 0:
        raise RuntimeError("This build of TensorFlow keeps no memory statistics for the CPU.")
    return max(peaks) / 1e6


if __name__ == "__main__":
    print(json.dumps([_measure(case) for case in json.loads(sys.argv[1])]))
