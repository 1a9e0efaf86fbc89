"""Fits with no support, where robustness is a penalty: against the fastest solvers of plain and penalised models."""

import io
import os
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from big import run_arguments
from newton import against, config, draw, effort, plain_fit
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from timing import python, race

from netdro.__main__ import app
from netdro.launch.store import folder

unconfined = partial(config, support="none")


def plain() -> None:
    """Logistic regression at radius 0.01, against scikit-learn's newton-cholesky without robustness."""
    for rows, features in (920, 20), (10_000, 100), (4000, 500):
        table = draw(rows, features, labels=True)
        repeats = 31 if features < 500 else 9
        against(f"{rows:,} x {features}", plain_fit(table), unconfined(table, "logistic", 0.01), repeats)


def auto() -> None:
    """`radius: auto` in five folds, against LogisticRegressionCV in five folds and RidgeCV, with their defaults."""
    warnings.simplefilter("ignore", FutureWarning)
    for rows, features in (920, 20), (10_000, 100):
        table = draw(rows, features, labels=True)
        peer = partial(LogisticRegressionCV(cv=5).fit, np.ascontiguousarray(table[:, :-1]), table[:, -1])
        against(f"{rows:,} x {features}, logistic", peer, unconfined(table, "logistic", "auto"), 9)
    table = draw(5000, 50)
    peer = partial(RidgeCV().fit, np.ascontiguousarray(table[:, :-1]), table[:, -1])
    against("5,000 x 50, squared", peer, unconfined(table, "squared", "auto", order=2), 21)


def lasso() -> None:
    """Logistic regression with norm inf at radius 0.05, which is the lasso, against glum's."""
    from glum import GeneralizedLinearRegressor

    table = draw(200, 1000, labels=True)
    model = GeneralizedLinearRegressor(family="binomial", alpha=0.05, l1_ratio=1)
    peer = partial(model.fit, np.ascontiguousarray(table[:, :-1]), table[:, -1] > 0)
    _, result = against("200 x 1,000", peer, unconfined(table, "logistic", 0.05, norm=np.inf), 21)
    theirs, ours = model.coef_ != 0, result.x[:-1] != 0
    print(f"Weights that are not zero: {theirs.sum()} and {ours.sum()}, of which {(theirs & ours).sum()} are the same")


def million() -> None:
    """Logistic regression on a million rows of 100 features from a file, once: solve time, and peak memory."""
    np.save("table.npy", table := draw(1_000_000, 100, labels=True))
    size = table.nbytes / 1e6
    seconds, _ = race({"peer": plain_fit(table)}, 1)
    del table
    values = unconfined(np.empty(0), "logistic", 0.01) | {"data": {"file": "table.npy", "target": -1}}
    started = time.perf_counter()
    megabytes = python(*run_arguments(values), "--transport=local").megabytes
    whole, result = time.perf_counter() - started, folder.read(Path("run"))
    print(
        f"Plain fit {seconds['peer']:.2f} s; newton {result.seconds:.2f} s, {effort(result)}; "
        f"{result.seconds / seconds['peer']:.2f} times as long. The whole process: {whole:.1f} s, "
        f"{megabytes:.0f} MB, {megabytes / size:.2f} times the data"
    )


def categories() -> None:
    """`netdro fit` on 100,000 rows with 15 categories of 100 levels, in four sites, once: time and peak memory."""
    random = np.random.default_rng(0)
    levels = random.integers(100, size=(15, 100_000))
    signal = sum(random.normal(0, 0.3, 100)[column] for column in levels)
    frame = pd.DataFrame({f"c{k}": np.char.add("v", column.astype(str)) for k, column in enumerate(levels)})
    frame["site"] = np.resize(list("abcd"), len(frame))
    noise = random.logistic(size=len(frame))
    for loss, target in ("logistic", np.where(signal + noise > 0, "yes", "no")), ("squared", (signal + noise).round(3)):
        frame.assign(y=target).to_csv("levels.csv", index=False)
        started = time.perf_counter()
        arguments = "fit", "levels.csv", "--target=y", "--site=site", "--out=run", "--overwrite"
        megabytes = python("-m", "netdro", *arguments).megabytes
        seconds = time.perf_counter() - started
        print(f"{loss}: {seconds:.0f} s, {megabytes:.0f} MB, {effort(folder.read(Path('run')))}", flush=True)


def whole() -> None:
    """`netdro fit` without Python's start-up: 100 sites of 200 rows, and the hospitals if NETDRO_HOSPITALS is set."""
    table = draw(20_000, 10, labels=True).round(3)
    frame = pd.DataFrame(table).add_prefix("u").rename(columns={"u10": "y"})
    frame.assign(site=[f"s{row % 100}" for row in range(len(frame))]).to_csv("sites.csv", index=False)
    fits = {"100 sites": ["sites.csv", "--target=y", "--site=site"]}
    if "NETDRO_HOSPITALS" in os.environ:
        paths = sorted(Path(os.environ["NETDRO_HOSPITALS"]).glob("processed.*.data"))
        fits["Four hospitals"] = [*map(str, paths), "--target=13", "--set=data.positive=[1, 2, 3, 4]"]

    def fit(arguments: list[str]) -> None:
        with redirect_stdout(io.StringIO()):
            app(["fit", *arguments, "--out=run", "--overwrite"], standalone_mode=False)

    for name, arguments in fits.items():
        seconds, _ = race({name: partial(fit, arguments)}, 5)
        print(f"{name}: {seconds[name]:.2f} s, {effort(folder.read(Path('run')))}", flush=True)
