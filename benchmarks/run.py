"""Run the benchmarks: all of them, or those named on the command line."""

import os
import sys
import tempfile
from contextlib import chdir
from importlib import import_module

MODULES = {
    "peers": ("conic", "rsome", "disropt", "unwalled"),
    "penalised": ("plain", "auto", "lasso", "million", "categories", "whole"),
    "newton": ("pooling", "hull", "admm", "hospitals", "steps", "scale"),
    "decisions": ("dispatch", "rebalance", "assets"),
    "two_stage": ("facilities", "lots", "newsvendor", "depots"),
    "footprint": ("memory",),
    "masks": ("masks",),
    "tables": ("balls", "wild", "sites", "probabilities", "intervals", "reports", "reading"),
    "growth": ("samples", "agents", "crowd", "topology", "rounds", "rough"),
    "delayed": ("delayed",),
    "logistic": ("logistic",),
    "consensus": ("verification", "simplex"),
}


def main(names: list[str]) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    for name in {"NETDRO_UCI", "NETDRO_WILD", "NETDRO_HOSPITALS"} & set(os.environ):
        os.environ[name] = os.path.realpath(os.environ[name])
    homes = {name: module for module, names in MODULES.items() for name in names}
    if unknown := set(names) - set(homes):
        sys.exit(f"No benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(homes)}.")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in names or homes:
            benchmark = getattr(import_module(homes[name]), name)
            print(f"\n== {name}: {benchmark.__doc__}", flush=True)
            benchmark()


if __name__ == "__main__":
    main(sys.argv[1:])
