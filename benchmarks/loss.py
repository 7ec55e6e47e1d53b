"""Time, compile time and peak memory of the loss and its gradient, beside the baselines."""

import argparse
import ctypes
import functools
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from contenders import CC, CLOSED_FORM, CROSS_ENTROPY, LOSSES, value_and_gradient
from timing import first_call, interleaved

SHAPES = [(1000, 10), (1000, 100), (256, 1000), (32, 32_000), (8, 256_000)]
# A shape, then ten times the classes, then ten times the batch.
SCALING = [(256, 1000), (256, 10_000), (2560, 1000)]


def peak_megabytes(function: Callable[[], Any]) -> float:
    """How far one warm call raises the resident memory. It needs Linux with glibc."""

    def read(field: str) -> float:
        return (
            int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
        )

    peaks = []
    try:
        for _ in range(5):
            time.sleep(0.02)  # The last call's buffers are freed by other threads.
            ctypes.CDLL("libc.so.6").malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
            before = read("VmRSS")
            function()
            peaks.append(read("VmHWM") - before)
    except OSError:
        return float("nan")
    return max(peaks)  # A call that reuses resident pages reads low.


def measure(rows: int, size: int, xla: bool, seconds: float, names: list[str]) -> pd.DataFrame:
    names = [name for name in names if name != CLOSED_FORM or size <= 100]
    tables = {}
    for kind in "flat", "peaked":
        steps = {name: value_and_gradient(name, rows, size, kind, xla) for name in names}
        columns = {"first call, s": {name: first_call(step) for name, step in steps.items()}}
        columns["ms"] = {name: 1000 * t for name, t in interleaved(steps, seconds).items()}
        columns["MB"] = {name: peak_megabytes(step) for name, step in steps.items()}
        table = pd.DataFrame(columns)
        table[["time ratio", "memory ratio"]] = (table / table.loc[CROSS_ENTROPY])[["ms", "MB"]]
        tables[kind] = table
    return pd.concat(tables, names=["logits", "loss"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="timing for each case")
    parser.add_argument("--quick", action="store_true", help="one small shape")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    sections = [
        ("default", False, SHAPES, list(LOSSES)),
        ("xla", True, SHAPES, list(LOSSES)),
        ("scaling", False, SCALING, [CROSS_ENTROPY, CC]),
    ]
    for name, xla, shapes, names in sections[: 1 if args.quick else None]:
        run = functools.partial(measure, xla=xla, seconds=args.seconds, names=names)
        tables = {shape: run(*shape) for shape in shapes[: 1 if args.quick else None]}
        table = pd.concat(tables, names=["rows", "K"])
        table.to_csv(args.output / f"loss_{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.2f}'.format)}", flush=True)


if __name__ == "__main__":
    main()
