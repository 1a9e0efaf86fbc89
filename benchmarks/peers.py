"""Against what people use today. Both sides get the same samples, and their answers are printed side by side."""

import statistics
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import big
import numpy as np
import pooled
from timing import python, race

import netdro
from netdro.launch.config.loading import BUNDLED
from netdro.launch.store import folder

HERE = Path(__file__).parent
REPEATS = 3


def conic() -> None:
    """Big, absolute loss, 30,000 samples, whole processes, against the conic dual in CVXPY with Clarabel."""
    config = big.config(30_000, "absolute")

    def ours(*flags: str, ranks: int | None = None) -> tuple[float | None, float]:
        megabytes = python(*big.run_arguments(config), *flags, ranks=ranks).megabytes
        return folder.read(Path("run")).objective, megabytes

    def theirs() -> tuple[float, float]:
        done = python(HERE / "pooled.py", config["data"]["file"])
        return float(done.output), done.megabytes

    rivals = {"conic dual": theirs, "one process": lambda: ours("--transport=local"), "6 ranks": lambda: ours(ranks=6)}
    seconds, answers = race(rivals, REPEATS)
    for name, (value, megabytes) in answers.items():
        ratio = seconds["conic dual"] / seconds[name]
        print(f"{name}: {seconds[name]:.2f} s, {ratio:.1f}x, value {value:.6f}, largest process {megabytes:.0f} MB")


def rsome() -> None:
    """The same with 1,000 samples, solve time, by ADMM, against RSOME with ECOS."""
    config, samples = big.config(1000, "absolute") | {"algorithm": "admm"}, big.draw(1000)
    _compare({"RSOME": partial(pooled.with_rsome, samples), "netdro": partial(_objective, config)})


def unwalled() -> None:
    """Solve time with no support, where the peer is the closed form: the plain fit plus a norm."""
    for count in 1000, 30_000:
        config = big.config(count, "absolute")
        config["ambiguity"]["support"] = "none"
        print(f"{count:,} samples")
        _compare({"closed form": partial(pooled.closed_form, big.draw(count)), "netdro": partial(_objective, config)})


def _objective(config: Mapping[str, Any]) -> float | None:
    return netdro.solve(config).objective


def _compare(rivals: Mapping[str, Callable[[], float | None]]) -> None:
    seconds, answers = race(rivals, REPEATS)
    for name, taken in seconds.items():
        print(f"{name}: {taken:.3f} s, {next(iter(seconds.values())) / taken:.2f}x, value {answers[name]:.6f}")


def disropt() -> None:
    """One round on the 60-sample least squares, 6 ranks, against DISROPT's ADMM, which has no robust form."""

    def theirs() -> list[float]:
        return list(map(float, python(HERE / "disropt_rank.py", BUNDLED / "regression.csv", ranks=6).output.split()))

    def ours(radius: float) -> list[float]:
        python(
            "-m", "netdro", "run", "regression", "--out=run", "--overwrite", f"--set=ambiguity.radius={radius}", ranks=6
        )
        result = folder.read(Path("run"))
        return [result.seconds / result.rounds, *result.x]

    rounds = [{"DISROPT": theirs(), "radius 0": ours(0), "radius 0.01": ours(0.01)} for _ in range(REPEATS)]
    seconds = {name: statistics.median(each[name][0] for each in rounds) for name in rounds[0]}
    for name, taken in seconds.items():
        x = np.round(rounds[0][name][1:], 3)
        print(f"{name}: {1e3 * taken:.1f} ms per round, {seconds['DISROPT'] / taken:.1f}x, x = {x}")
