"""What `netdro fit` is worth on public tables, against scikit-learn on the same encoding.

Set NETDRO_WILD, NETDRO_UCI and NETDRO_HOSPITALS to the folders that docs/reference/performance.md describes.
"""

import os
import time
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from timeit import repeat, timeit
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_expit, softmax
from sklearn import datasets
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeCV
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import netdro
from netdro import Result
from netdro.launch import api, fit
from netdro.launch.config.data import DataSection, ReadingSection
from netdro.launch.data import samples
from netdro.launch.report.new_table import EncodedTable
from netdro.launch.site_settings import SiteSettings
from netdro.launch.store.model import FittedModel
from netdro.network.world import LocalWorld
from netdro.problems.losses.linear_models import class_scores, log_probabilities

WILD = {
    "abalone.csv": -1,
    "breast-cancer-wisconsin.data": -1,
    "german.csv": -1,
    "horse-colic.csv": 23,
    "synchronous_machine.csv": -1,
    "winequality-red.csv": -1,
    "yacht_hydrodynamics.data.txt": -1,
}
HEADED = ("synchronous_machine.csv", "winequality-red.csv")
SICK = "data.positive=[1, 2, 3, 4]"
BALLS = {
    "order 1, hull": ["ambiguity.order=1", "ambiguity.support=hull"],
    "order 1, none": ["ambiguity.order=1"],
    "order 2, none": ["ambiguity.order=2", "algorithm.time_limit=20"],
}


PENALTIES = np.geomspace(1e-4, 1e4, 17)


class Source(NamedTuple):
    """Files that are split by their lines, so that they keep the form they came in."""

    name: str
    head: list[str]
    parts: list[list[str]]
    target: int = -1
    settings: tuple[str, ...] = ()

    def write(self, stem: str, parts: list[list[str]]) -> list[Path]:
        paths = [Path(f"{stem}-{site}.txt") for site in range(len(parts))]
        for path, lines in zip(paths, parts, strict=True):
            path.write_text("\n".join(self.head + lines))
        return paths

    def fit(self, parts: list[list[str]], *settings: str) -> Result:
        paths, keys = self.write("train", parts), {"target": str(self.target)}
        given = partial(fit.from_command, paths, keys, [*self.settings, *settings])
        config, _ = fit.config_for(given, SiteSettings(), LocalWorld(), None, None)
        return api.run(config, LocalWorld())

    def encoded(self, result: Result, parts: list[list[str]]) -> np.ndarray:
        (path,) = self.write("new", [[line for lines in parts for line in lines]])
        return EncodedTable(FittedModel.of(result), path, ReadingSection(), with_target=True).samples

    def losses(self, result: Result, train: list[list[str]], test: list[list[str]]) -> list[float]:
        """Ours, scikit-learn's with no penalty, and with its default one: root mean squared error, or log loss."""
        known, new = self.encoded(result, train), self.encoded(result, test)
        scores = result.evaluate(Path("new-0.txt"))
        if not result.classes:
            plain = make_pipeline(StandardScaler(), LinearRegression()).fit(known[:, :-1], known[:, -1])
            return [
                scores["root mean squared error"],
                *[root_mean_squared_error(new[:, -1], plain.predict(new[:, :-1]))] * 2,
            ]
        models = (make_pipeline(StandardScaler(), LogisticRegression(C=c, max_iter=5000)) for c in (1e10, 1))
        chances = (model.fit(known[:, :-1], known[:, -1]).predict_proba(new[:, :-1]) for model in models)
        ours = np.exp(log_probabilities(class_scores(result.x, new)))
        return [log_loss(new[:, -1], each, labels=np.unique(known[:, -1])) for each in (ours, *chances)]

    def ridge_loss(self, result: Result, train: list[list[str]], test: list[list[str]]) -> float:
        """That of ridge regression, linear or logistic, on standardised columns and with a cross-validated penalty."""
        known, new = self.encoded(result, train), self.encoded(result, test)
        if not result.classes:
            ridge = make_pipeline(StandardScaler(), RidgeCV(PENALTIES)).fit(known[:, :-1], known[:, -1])
            return root_mean_squared_error(new[:, -1], ridge.predict(new[:, :-1]))
        search = GridSearchCV(LogisticRegression(max_iter=5000), {"C": PENALTIES}, scoring="neg_log_loss")
        ridge = make_pipeline(StandardScaler(), search).fit(known[:, :-1], known[:, -1])
        return log_loss(new[:, -1], ridge.predict_proba(new[:, :-1]), labels=np.unique(known[:, -1]))


def _lines(path: Path) -> list[str]:
    return [line for line in path.read_text().splitlines() if line.strip()]


def _hospitals() -> Iterator[Source]:
    if folder := os.environ.get("NETDRO_HOSPITALS"):
        yield Source("hospitals", [], [_lines(path) for path in sorted(Path(folder).glob("processed.*"))], -1, (SICK,))


def _wild() -> Iterator[Source]:
    for name, target in WILD.items() if "NETDRO_WILD" in os.environ else ():
        lines = _lines(Path(os.environ["NETDRO_WILD"], name))
        yield Source(name.split(".")[0], lines[: name in HEADED], [lines[name in HEADED :]], target)
    yield from _hospitals()


def _shipped(name: str, *settings: str) -> Source:
    head, *lines = getattr(datasets, f"load_{name}")(as_frame=True).frame.to_csv(index=False).splitlines()
    return Source(name, [head], [lines], -1, settings)


def _split(source: Source, seed: int, most: int = 10**9) -> tuple[list[list[str]], list[list[str]]]:
    """Seven tenths of each file to train on, or fewer."""
    parts = [np.random.default_rng(seed).permutation(lines).tolist() for lines in source.parts]
    ends = [min(len(lines) * 7 // 10, most // len(parts)) for lines in parts]
    train = [lines[:end] for lines, end in zip(parts, ends, strict=True)]
    test = [lines[end:] for lines, end in zip(parts, ends, strict=True)]
    return train, test


def wild() -> None:
    """Held-out loss over that of scikit-learn, in ten random splits; and the seconds of a fit to all the rows."""
    classes = "problem.loss=logistic"
    for source in [*_wild(), _shipped("diabetes"), _shipped("iris", classes), _shipped("wine", classes)]:
        started, splits = time.perf_counter(), [_split(source, seed) for seed in range(10)]
        whole, seconds = source.fit(source.parts), time.perf_counter() - started
        with warnings.catch_warnings(action="ignore"):
            fits = [(source.fit(train), train, test) for train, test in splits]
            losses = np.array([[*source.losses(*each), source.ridge_loss(*each)] for each in fits])
        means, worst = losses.mean(axis=0), (losses[:, :1] / losses[:, 1:]).max(axis=0)
        ratios = (f"mean {means[0] / means[k + 1]:.3f} and worst {worst[k]:.3f}" for k in range(3))
        print(f"{source.name:<24} {whole.status} in {seconds:4.1f} s, loss {means[0]:<9.4g}", end=" ")
        print("over no penalty: {}; over the default: {}; over ridge: {}".format(*ratios), flush=True)


def balls() -> None:
    """Each ball's held-out loss over the plain fit's, from 200 rows: drawn at random, or from one end of a column."""
    paths = sorted(Path(os.environ["NETDRO_UCI"]).glob("*.csv")) if "NETDRO_UCI" in os.environ else []
    sources = [source for source in _wild() if source.name not in ("hospitals", "synchronous_machine")]
    sources += [
        Source(path.stem, _lines(path)[:1], [_lines(path)[1:]]) for path in paths if path.stem != "breast-cancer"
    ]
    rows = []
    for source in [*sources, _shipped("diabetes")]:
        for kind, (train, test) in _trials(source):
            for ball, settings in BALLS.items():
                if ball == "order 1, none" and not rows[-1]["labels"]:
                    continue  # The squared loss has no finite worst case there.
                if ball == "order 2, none" and rows[-1]["labels"]:  # Smaller radii can take minutes on separable rows.
                    settings = [*settings, "ambiguity.radii=[0, 0.1, 0.3, 1]"]
                started = time.perf_counter()
                result, seconds = source.fit(train, *settings), time.perf_counter() - started
                with warnings.catch_warnings(action="ignore"):
                    ours, plain, default = source.losses(result, train, test)
                row = {"labels": bool(result.classes), "split": kind, "ball": ball, "table": source.name}
                rows.append(row | {"plain": ours / plain, "default": ours / default, "seconds": seconds})
                print(*rows[-1].values(), flush=True)
    tables = pd.DataFrame(rows).groupby(["labels", "split", "ball", "table"]).mean()
    print(tables.groupby(["labels", "split", "ball"]).agg(["median", "max"]).round(3).to_string())


def _trials(source: Source) -> Iterator[tuple[str, tuple[list[list[str]], list[list[str]]]]]:
    """A shift trains on the lower or the upper half of the first column with many values, and tests on the other."""
    for seed in range(2):
        yield "random", _split(source, seed, 200)
    (lines,) = source.parts
    result = source.fit(source.parts, "ambiguity.radius=0.1", "ambiguity.validation=")
    features = source.encoded(result, [lines])[:, :-1]
    column = np.argmax([min(len(np.unique(values)), 10) for values in features.T])
    order = np.lexsort([np.random.default_rng(0).random(len(lines)), features[:, column]])
    halves = [np.array(lines)[half].tolist() for half in np.array_split(order, 2)]
    for train, test in (halves, halves[::-1]):
        yield "shift", ([np.random.default_rng(0).permutation(train).tolist()[:200]], [test])


def sites() -> None:
    """Log loss at each hospital when it is left out of the fit, with the radius chosen by folds and by sites."""
    for source in _hospitals():
        for k, test in enumerate(source.parts):
            train = source.parts[:k] + source.parts[k + 1 :]
            with warnings.catch_warnings(action="ignore"):
                folds, by_site = (
                    source.losses(source.fit(train, f"ambiguity.validation={by}"), train, [test])
                    for by in ("folds", "sites")
                )
            print(f"site {k}: plain {folds[1]:.3f}, by folds {folds[0]:.3f}, by sites {by_site[0]:.3f}", flush=True)


def probabilities() -> None:
    """Held-out log loss with more than two labels, each at its best radius: the softmax, over normalised sigmoids."""
    tables = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in ("iris", "wine", "digits")}
    targets = {"abalone": 0, "horse-colic": 22, "winequality-red": -1, "hospitals": -1}
    for source in (source for source in _wild() if source.name in targets):
        source = source._replace(target=targets[source.name], settings=("problem.loss=logistic",))
        values = source.encoded(source.fit(source.parts, "ambiguity.radius=1"), source.parts)
        tables[source.name] = np.split(values[~np.isnan(values[:, -1])], [-1], axis=1)
    folds = KFold(5, shuffle=True, random_state=0)
    for name, (features, labels) in tables.items():
        losses = []
        for radius in (0.001, 0.003, 0.01, 0.03, 0.1):
            model = netdro.estimators.RobustClassifier(radius=radius, support="none", standardize=True)
            scores = cross_val_predict(model, features, labels.ravel(), cv=folds, method="decision_function")
            formulas = np.exp(log_probabilities(scores)), softmax(log_expit(scores), axis=1)
            losses.append([log_loss(labels.ravel(), chances) for chances in formulas])
        ours, other = np.min(losses, axis=0)
        print(f"{name:<16} {ours:.4f} against {other:.4f}: {ours / other:.2f}", flush=True)


def intervals() -> None:
    """How often the 95% intervals cover six true weights, in 1,000 simulated tables with uneven noise."""
    truth = np.array([0.5, -0.3, 0, 0.8, -0.5, 0.2])
    for loss, rows in product(("squared", "logistic"), (100, 400, 2000)):
        covered = []
        for seed in range(1000):
            random = np.random.default_rng(seed)
            features = np.column_stack([random.normal(size=(rows, 3)), random.random((rows, 2)) < 0.3])
            scores = features @ truth[:-1] + truth[-1]
            noisy = scores + random.normal(size=rows) * (0.5 + np.abs(features[:, 0]))
            target = noisy if loss == "squared" else scores + random.logistic(size=rows) > 0
            fixed = {"radius": 0.05, "validation": None}
            found = netdro.fit(np.column_stack([features, target]), -1, ambiguity=fixed).coefficients
            lower, upper = np.array([found["lower"], found["upper"]], dtype=float)
            covered += ((lower < truth) & (truth < upper))[np.isfinite(lower)].tolist()
        print(f"{loss:<9} {rows:>5} rows: {np.mean(covered):.1%} of {len(covered):,}", flush=True)


def reports() -> None:
    """The time of netdro.fit on a file, over that with no intervals and no screening: the best of five, in turns."""
    random = np.random.default_rng(0)
    bare = {"problem": {"intervals": False}, "data": {"screen": False}}
    for (rows, columns), has_labels in product([(1000, 12), (200_000, 20), (10_000, 200)], (False, True)):
        features = random.normal(size=(rows, columns)).round(3)
        target = features @ random.normal(size=columns) / columns**0.5 + random.logistic(size=rows)
        pd.DataFrame(features).add_prefix("x").assign(y=target > 0 if has_labels else target).to_csv("t.csv")
        fits = [partial(netdro.fit, "t.csv", "y", out="run", overwrite=True, **keys) for keys in ({}, bare)]
        whole, without = np.min([[timeit(each, number=1) for each in fits] for _ in range(5)], axis=0)
        name = f"{rows:,} by {columns}, {'logistic' if has_labels else 'squared'}"
        print(f"{name:<26} {whole:.2f} s against {without:.2f} s: {whole / without:.2f}", flush=True)


def reading() -> None:
    """From a file of a million rows to checked samples, over pandas' exact parsing alone: the best of five times."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(50, 10, (10**6, 10)).round(3), columns=list("abcdefghiy"))
    worded = frame.assign(a=random.choice(["red", "blue", "sea green"], len(frame)), b=frame.b.mask(frame.c > 60))
    forms = {
        "numbers": (frame, {}),
        "decimal commas": (frame, {"sep": ";", "decimal": ","}),
        "words and gaps": (worded, {}),
    }
    for name, (table, dialect) in forms.items():
        table.to_csv("big.csv", index=False, na_rep="NA", **dialect)
        data = DataSection(file="big.csv", target="y", missing="impute")
        ours = min(repeat(partial(samples.load, data, "number", LocalWorld(), 1, 0), number=1))
        theirs = min(repeat(partial(pd.read_csv, "big.csv", float_precision="round_trip", **dialect), number=1))
        print(f"{name:<16} {ours:.2f} s, pandas {theirs:.2f} s: {ours / theirs:.2f} times as long", flush=True)
