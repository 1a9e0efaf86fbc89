"""Run the benchmarks: all of them, or those named on the command line."""

import os
import sys
from importlib import import_module

BENCHMARKS = {"verification": "consensus", "simplex": "consensus"}


def main(names: list[str]) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    if unknown := set(names) - set(BENCHMARKS):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(BENCHMARKS)}.")
    for name in names or BENCHMARKS:
        benchmark = getattr(import_module(BENCHMARKS[name]), name)
        print(f"\n== {name}: {benchmark.__doc__}", flush=True)
        benchmark()


if __name__ == "__main__":
    main(sys.argv[1:])
