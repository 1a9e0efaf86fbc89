"""Newton's method on wide and on long tables: against pooling, against the plain fit, and against ADMM."""

import os
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pooled
from big import run_arguments
from sklearn.linear_model import LogisticRegression
from timing import python, race

import netdro
from netdro.common.arrays import Array
from netdro.experiments import robust_logistic
from netdro.launch.config.loading import load
from netdro.launch.store import folder
from netdro.solvers.ipm.predictor_corrector import PredictorCorrector

CASES = Path(__file__).parents[1] / "tests" / "data" / "cases"
RING = {"topology": "ring", "agents": 4}


def draw(rows: int, features: int, labels: bool = False) -> Array:
    """Normal features, each correlated by 0.5 with the last, and a linear target with Student's noise, or its sign."""
    random = np.random.default_rng(0)
    table = random.standard_normal((features + 1, rows))
    for column in range(1, features):
        table[column] = 0.5 * table[column - 1] + 0.75**0.5 * table[column]
    signal = random.standard_normal(features) @ table[:-1]
    noise = random.standard_t(4, rows)
    table[-1] = np.sign(2 * signal / features**0.5 + noise) if labels else signal + noise
    return np.ascontiguousarray(table.T)


def config(table: Array, loss: str, radius: float | str, method: str = "newton", **ball: Any) -> dict[str, Any]:
    data = {"table": table, "target": -1}
    return {
        "problem": {"loss": loss},
        "ambiguity": {"radius": radius, **ball},
        "data": data,
        "network": RING,
        "algorithm": method,
    }


def plain_fit(table: Array) -> Callable[[], Any]:
    features, labels = np.ascontiguousarray(table[:, :-1]), table[:, -1]
    return partial(LogisticRegression(C=1e30, solver="newton-cholesky").fit, features, labels)


def _data_sets() -> dict[str, Array]:
    """Standardised."""
    sets = robust_logistic.data_sets(Path(os.environ["NETDRO_UCI"])) if "NETDRO_UCI" in os.environ else {}
    for table in sets.values():
        table[:, :-1] /= np.where(np.ptp(table[:, :-1], axis=0) > 0, table[:, :-1].std(axis=0), 1.0)
    return sets


def against(name: str, peer: Callable[[], Any], ours: dict[str, Any], repeats: int = 3) -> tuple[Any, netdro.Result]:
    """Prints the two times, and returns the two answers."""
    seconds, answers = race({"peer": peer, "ours": partial(netdro.solve, ours)}, repeats)
    theirs, result = answers["peer"], answers["ours"]
    value = f", value {theirs:.6g}" if isinstance(theirs, float) else ""
    value += f", {effort(theirs)}" if isinstance(theirs, netdro.Result) else ""
    ratio = seconds["ours"] / seconds["peer"]
    print(
        f"{name}: peer {seconds['peer']:.4f} s{value}; newton {seconds['ours']:.4f} s, {effort(result)}; "
        + (f"{ratio:.3g} times as long" if ratio > 1 else f"{1 / ratio:.3g} times as fast"),
        flush=True,
    )
    return theirs, result


def effort(result: netdro.Result) -> str:
    kilobytes = statistics.mean(agent.bytes_sent for agent in result.agents) / 1000
    return f"{result.status} at {result.objective:.6g}, {result.rounds} rounds, {kilobytes:,.0f} kB per agent"


def pooling() -> None:
    """Against the conic dual in CVXPY, at radius 0.05. Sonar needs NETDRO_UCI."""
    for name, table in {"100 x 10": draw(100, 10), "1,000 x 60": draw(1000, 60)}.items():
        against(
            f"{name}, absolute",
            partial(pooled.conic_dual, table),
            config(table, "absolute", 0.05),
            3 if len(table) > 100 else 9,
        )
    table = draw(200, 60, labels=True)
    against("200 x 60, hinge", partial(pooled.conic_dual, table, hinge=True), config(table, "hinge", 0.05), 5)
    if (sonar := _data_sets().get("sonar")) is not None:
        against("Sonar, hinge", partial(pooled.conic_dual, sonar, hinge=True), config(sonar, "hinge", 0.05), 5)


def hull() -> None:
    """Logistic regression in the hull at radius 0.01, against scikit-learn's fit without robustness."""
    for rows, features, norm in (10_000, 100, 2), (10_000, 100, 1), (4000, 500, 2):
        table = draw(rows, features, labels=True)
        against(f"{rows:,} x {features}, norm {norm}", plain_fit(table), config(table, "logistic", 0.01, norm=norm), 5)


def admm() -> None:
    """Against ADMM, on few variables."""
    for rows, loss, ball in (100_000, "squared", {}), (1000, "absolute", {}), (30_000, "squared", {"order": 2}):
        table = draw(rows, 10)
        peer = partial(netdro.solve, config(table, loss, 0.05, "admm", **ball))
        against(f"{rows:,} x 10, {loss} {ball or ''}", peer, config(table, loss, 0.05, **ball), 1)


def hospitals() -> None:
    """`radius: auto` against ADMM. Set NETDRO_HOSPITALS to a folder of the UCI heart disease files."""
    if "NETDRO_HOSPITALS" not in os.environ:
        return
    paths = sorted(Path(os.environ["NETDRO_HOSPITALS"]).glob("processed.*.data"))
    sites = [pd.read_csv(path, header=None, na_values="?").drop(columns=[10, 11, 12]).dropna() for path in paths]
    data = {
        "tables": [site.assign(ill=site.pop(13) > 0).to_numpy(float) for site in sites],
        "target": -1,
        "standardize": True,
    }
    ours, theirs = (config(np.empty(0), "logistic", "auto", method) | {"data": data} for method in ("newton", "admm"))
    against("Four hospitals", partial(netdro.solve, theirs), ours, 1)


def steps() -> None:
    """Newton steps in all, over the test cases, and the UCI sets with both losses and norms 1 and 2."""

    def problems() -> Iterator[Any]:
        for path in sorted(CASES.glob("*.yaml")):
            if load(path).problem.kind == "dro":
                yield load(path, ["algorithm=newton"])
        for table in _data_sets().values():
            yield from (config(table, loss, 0.05, norm=norm) for loss in ("logistic", "hinge") for norm in (1, 2))

    counts, unsolved = [], 0
    for problem in problems():
        with patch.object(PredictorCorrector, "step", autospec=True, side_effect=PredictorCorrector.step) as step:
            result = netdro.solve(problem)
        counts.append(step.call_count // len(result.agents))
        unsolved += result.status != "optimal" or any("took over" in note for note in result.notes)
    print(f"{len(counts)} problems: median {statistics.median(counts)}, most {max(counts)}; {unsolved} left to ADMM")


def scale() -> None:
    """Logistic regression on 100 features, read from a file: one process against two ranks, and ten times the rows."""
    first = 0.0
    for rows, ranks in (100_000, None), (100_000, 2), (1_000_000, None):
        np.save("table.npy", table := draw(rows, 100, labels=True))
        size = table.nbytes / 1e6
        del table
        values = config(np.empty(0), "logistic", 0.01) | {"data": {"file": "table.npy", "target": -1}}
        megabytes = python(*run_arguments(values), *["--transport=local"] * (not ranks), ranks=ranks).megabytes
        result = folder.read(Path("run"))
        first = first or result.seconds
        print(
            f"{rows:,} rows, {ranks or 1} ranks: {result.seconds:.1f} s, {result.seconds / first:.2f}x the first, "
            f"{effort(result)}, largest process {megabytes:.0f} MB, {megabytes / size:.2f}x the data",
            flush=True,
        )
