"""Time, compile time and peak memory of the loss and its gradient, beside the baselines."""

import argparse
import functools
from pathlib import Path

import pandas as pd
from contenders import CC, CLOSED_FORM, CROSS_ENTROPY, LOSSES, value_and_gradient
from memory import peak_megabytes
from timing import first_call, interleaved

SHAPES = [(1000, 10), (1000, 100), (256, 1000), (32, 32_000), (8, 256_000)]
# A shape, then ten times the classes, then ten times the batch.
SCALING = [(256, 1000), (256, 10_000), (2560, 1000)]


def measure(rows: int, size: int, xla: bool, seconds: float, names: list[str]) -> pd.DataFrame:
    names = [name for name in names if name != CLOSED_FORM or size <= 100]
    tables = {}
    for kind in "flat", "peaked":
        steps = {name: value_and_gradient(name, rows, size, kind, xla) for name in names}
        columns = {"first call, s": {name: first_call(step) for name, step in steps.items()}}
        columns["ms"] = {name: 1000 * t for name, t in interleaved(steps, seconds).items()}
        tables[kind] = pd.DataFrame(columns)
    return pd.concat(tables, names=["logits", "loss"])


def with_memory_and_ratios(table: pd.DataFrame, xla: bool) -> pd.DataFrame:
    cases = [(name, rows, size, kind, xla) for rows, size, kind, name in table.index]
    table = table.assign(MB=peak_megabytes(cases))
    inputs = [2 * 4 * rows * size / 1e6 for rows, size, *_ in table.index]
    costs = {"time": table["ms"], "memory": table["MB"], "memory with inputs": table["MB"] + inputs}
    for name, cost in costs.items():
        baseline = cost.xs(CROSS_ENTROPY, level="loss")
        table[f"{name} ratio"] = cost / baseline[cost.index.droplevel("loss")].to_numpy()
    return table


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
        table = with_memory_and_ratios(pd.concat(tables, names=["rows", "K"]), xla)
        table.to_csv(args.output / f"loss_{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.2f}'.format)}", flush=True)


if __name__ == "__main__":
    main()
