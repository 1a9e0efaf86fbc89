"""What was released still works: names, arguments, flags, config keys and pickled estimators."""

import pickle

import pytest
import yaml
from sklearn.base import clone
from support import REGRESSION, ROOT
from surface import surface

from netdro import experiments, settings
from netdro.launch.schema import bundled_names

RELEASED = ROOT / "tests" / "released"
LINES = (RELEASED / "surface.txt").read_text().splitlines()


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


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_still_opens():
    model = pickle.loads((RELEASED / "estimator.pickle").read_bytes())
    assert (model.loss.delta, model.result_.status, len(model.result_.agents)) == (2, "optimal", 2)
    assert model.predict(REGRESSION[:, :2]) == pytest.approx(model.result_.predict(REGRESSION[:, :2]))
    assert (model.get_params()["fit_intercept"], clone(model).fit(REGRESSION[:, :2], REGRESSION[:, 4]).radius_) == (
        True,
        model.radius,
    )
    assert "proven" in repr(model.result_)
