"""Interleaved timing, which gives ratios that survive a noisy machine."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np


def first_call(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def interleaved(functions: Mapping[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """The median seconds for a call. The functions take turns, in bursts of about 20 ms."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    bursts = {name: int(0.02 / first_call(f)) + 1 for name, f in functions.items()}
    end, rounds = time.perf_counter() + seconds, 0
    while rounds < 3 or time.perf_counter() < end:
        rounds += 1
        for name, function in functions.items():
            times[name] += [first_call(function) for _ in range(bursts[name])]
    return {name: float(np.median(values)) for name, values in times.items()}
