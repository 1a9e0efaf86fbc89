"""What was released still works: names, arguments, flags, config keys, pickles and checkpoints."""

import gzip
import json
import pickle
import shutil
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from pydantic import BaseModel
from sklearn.base import BaseEstimator, clone
from support import REGRESSION, ROOT, netdro_here
from surface import surface

import netdro
from netdro import experiments, settings
from netdro.launch.config.loading import bundled_names

RELEASED = ROOT / "tests" / "released"
LINES = (RELEASED / "surface.txt").read_text().splitlines()
RELEASES = ["a4c257c", "11b0a71"]
"""Each has a folder that its own code wrote. Never write one again with later code."""
NEWTON = RELEASED / "11b0a71" / "newton"

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def test_every_name_argument_default_and_flag_is_still_there():
    assert set(LINES) - set(surface()) == set()


def test_nothing_that_was_released_requires_more():
    def owner(line):
        return " ".join(line.split()[:2]) if line.startswith("netdro ") else line.partition("(")[0]

    added = set(surface()) - set(LINES)
    assert [line for line in added if "(required)" in line and owner(line) in LINES] == []


@pytest.mark.parametrize("values", yaml.safe_load((RELEASED / "configs.yaml").read_text()))
def test_every_config_key_is_still_accepted(values):
    config = settings.Config(**values)
    assert config.problem.kind == values["problem"].get("kind", "dro")


def test_the_bundled_configs_and_the_experiments_keep_their_names():
    assert {"chance", "newsvendor", "own-loss", "regression", "robust-lp", "semi-infinite"} <= set(bundled_names())
    papers = {"admm-regression", "chance-sets", "constraints-consensus", "mean-robust", "robust-logistic"}
    assert papers <= set(experiments.EXPERIMENTS)


def test_a_pickled_estimator_still_opens():
    model = pickle.loads((RELEASED / "estimator.pickle").read_bytes())
    assert (model.loss.delta, model.result_.status, len(model.result_.agents)) == (2, "optimal", 2)
    assert model.predict(REGRESSION[:, :2]) == pytest.approx(model.result_.predict(REGRESSION[:, :2]))
    assert (model.get_params()["fit_intercept"], clone(model).fit(REGRESSION[:, :2], REGRESSION[:, 4]).radius_) == (
        True,
        model.radius,
    )
    assert "proven" in repr(model.result_)


def unpickled(release, group):
    return pickle.loads((RELEASED / release / f"{group}.pickle").read_bytes())


def unzipped(path):
    return json.loads(gzip.decompress(path.read_bytes()))


def expected(release, group):
    """The `contents` that the release found in its own pickles, and what it computed from them."""
    return unzipped(RELEASED / release / "expected.json.gz")[group]


def contents(value):
    """As JSON values, through public attributes alone."""
    if isinstance(value, BaseModel):
        return {key: contents(getattr(value, key)) for key in type(value).model_fields}
    if is_dataclass(value):
        return {field.name: contents(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, BaseEstimator):
        fitted = {key: inner for key, inner in vars(value).items() if key.endswith("_")}
        return contents(value.get_params(deep=False) | fitted)
    if isinstance(value, Exception):
        return [str(value), isinstance(value, netdro.InputError), isinstance(value, RuntimeError)]
    if isinstance(value, netdro.Agent):
        return contents(vars(value))
    if isinstance(value, Mapping):
        return {str(key): contents(inner) for key, inner in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return contents(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(contents, value))
    if isinstance(value, Path) or (isinstance(value, float) and not np.isfinite(value)):
        return str(value)
    return value.__name__ if callable(value) else value


def known_then(now, then):
    """Without the fields that have been added since."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {key: known_then(inner, then[key]) for key, inner in now.items() if key in then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(known_then, now, then))
    return now


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("group", ["configs", "estimators", "others", "results", "settings"])
def test_a_pickle_opens_whole_and_can_be_pickled_again(release, group):
    opened, then = unpickled(release, group), expected(release, group)
    assert known_then(contents(opened), then) == then
    if (release, group) != ("a4c257c", "estimators"):  # These hold a worst case, which a new pickle leaves out.
        assert contents(pickle.loads(pickle.dumps(opened))) == contents(opened)


@pytest.mark.parametrize("release", RELEASES)
def test_pickled_objects_are_of_the_public_classes(release):
    for module, group in ((settings, "settings"), (netdro, "others")):
        for name, value in unpickled(release, group).items():
            if name in module.__all__:
                assert value is getattr(module, name) or isinstance(value, getattr(module, name)), name


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_config_is_solved_as_it_was(release):
    for name, config in unpickled(release, "configs").items():
        result, then = netdro.solve(config), expected(release, "objectives")[name]
        assert (result.status, result.objective) == ("optimal", pytest.approx(then, rel=0.01)), name


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_result_is_shown_and_saved(release):
    for name, result in unpickled(release, "results").items():
        assert isinstance(result, netdro.Result)
        assert "optimal" in repr(result)
        result.save(name)
        assert netdro.Result.load(name).to_json() == result.to_json()


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_estimator_predicts_as_it_did(release):
    then = expected(release, "predictions")
    for name, model in unpickled(release, "estimators").items():
        assert model.predict(then["rows"]).tolist() == pytest.approx(then["estimators"][name])
        assert contents(clone(model).get_params()) == contents(model.get_params())


def test_a_pickled_fit_encodes_a_table_as_it_did():
    result, then = unpickled("11b0a71", "results")["encoding"], expected("11b0a71", "predictions")
    assert result.predict(pd.DataFrame(then["table"])).tolist() == then["encoding"]


BEGUN_AGAIN = {"closed-form", "closed-form-verdict"}
"""They stopped within the three sums of the square-root form, which are simply taken again."""
AN_HOUR = 3600


@pytest.mark.repeats(quick=6)
@pytest.mark.parametrize("name", sorted(path.parent.name for path in NEWTON.glob("*/config.yaml")))
def test_an_interrupted_run_of_newtons_method_continues(name):
    """The run `handover` was written with a limit of two steps, so that ADMM had taken over."""
    folder = shutil.copytree(NEWTON, Path("newton")) / name
    assert netdro.Result.load(folder).status == "interrupted"
    for path in folder.glob("checkpoints/*/round-[1-9]*"):  # Only a run that continues inherits this time.
        checkpoint = unzipped(path) | {"seconds": AN_HOUR}
        path.write_bytes(gzip.compress(json.dumps(checkpoint).encode()))
    fresh = netdro.solve(folder / "config.yaml")
    seldom = "--set=algorithm.checkpoint_every=1000"
    done = netdro_here("run", folder / "config.yaml", "--out", folder, "--resume", "--transport=local", seldom)
    assert done.returncode == 0, done.stderr
    resumed = netdro.Result.load(folder)
    assert (fresh.status, resumed.status) == ("optimal", "optimal")
    assert resumed.objective == pytest.approx(fresh.objective, rel=1e-4)
    if name not in BEGUN_AGAIN:
        assert f"Resuming after round {checkpoint['round']}." in done.stdout
        assert resumed.seconds >= AN_HOUR
        assert any("ADMM took over" in note for note in resumed.notes) == (name == "handover")
