"""The scikit-learn estimators."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import CASES, REGRESSION

from netdro import InputError, settings
from netdro.estimators import RobustClassifier, RobustRegressor

LABELS = np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1)
FEATURES, TARGET = REGRESSION[:, :4], REGRESSION[:, 4]


def test_sites_are_matched_to_the_graphs_nodes_by_name():
    sites, graph = ["south"] * 30 + ["east"] * 20 + ["north"] * 10, nx.star_graph(["south", "east", "north"])
    result = RobustRegressor(radius=0, network=graph).fit(FEATURES, TARGET, sites=sites).result_
    assert [agent.samples for agent in result.agents] == [30, 20, 10]
    with pytest.raises(InputError, match="nodes"):
        RobustRegressor(network=nx.path_graph("abc")).fit(FEATURES, TARGET, sites=sites)


@parametrize_with_checks([RobustRegressor(), RobustClassifier()])
@pytest.mark.slow
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_at_radius_zero_the_estimators_are_the_plain_models():
    sites = np.array(["north", "south", "east"])[np.arange(60) % 7 % 3]
    regressor = RobustRegressor(radius=0, network="star", tolerance=1e-8).fit(FEATURES, TARGET, sites=sites)
    assert regressor.coef_ == pytest.approx(LinearRegression().fit(FEATURES, TARGET).coef_, abs=1e-3)
    assert [agent.samples for agent in regressor.result_.agents] == [
        (sites == name).sum() for name in sorted(set(sites))
    ]
    features, labels = LABELS[:, :-1], np.where(LABELS[:, -1] > 0, "sick", "well")
    classifier = RobustClassifier(radius=0, network=nx.path_graph(3), tolerance=1e-7).fit(features, labels)
    plain = LogisticRegression(C=1e12, tol=1e-9).fit(features, labels)
    assert classifier.predict_proba(features) == pytest.approx(plain.predict_proba(features), abs=2e-3)


def test_in_a_pipeline_and_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), RobustRegressor("absolute"))
    search = GridSearchCV(pipeline, {"robustregressor__radius": [5, 0.01]}, cv=2)
    search.fit(FEATURES, TARGET, robustregressor__sites=np.arange(60) % 2)
    assert (search.best_params_, len(search.best_estimator_[-1].result_.agents)) == (
        {"robustregressor__radius": 0.01},
        2,
    )


@pytest.mark.parametrize("agents", [None, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_weights_sparse_rows_and_no_intercept(fit_intercept, agents):
    weights = np.random.default_rng(0).uniform(0, 3, 60)
    model = RobustRegressor(radius=0, fit_intercept=fit_intercept, agents=agents)
    model.fit(sparse.csr_matrix(FEATURES), TARGET + 5, sample_weight=weights)
    plain = LinearRegression(fit_intercept=fit_intercept).fit(FEATURES, TARGET + 5, weights)
    assert model.predict(sparse.csc_matrix(FEATURES)) == pytest.approx(plain.predict(FEATURES), abs=1e-5)


@pytest.mark.parametrize("class_weight", ["balanced", {True: 4}])
def test_class_weights(class_weight):
    features, labels = LABELS[:, :-1], LABELS[:, -1] > 0
    model = RobustClassifier(settings.Logistic(), radius=0, class_weight=class_weight).fit(features, labels)
    plain = LogisticRegression(C=1e12, tol=1e-9, class_weight=class_weight).fit(features, labels)
    assert model.predict_proba(features) == pytest.approx(plain.predict_proba(features), abs=1e-3)


def test_the_method_the_label_cost_and_the_chosen_radius():
    features, labels = LABELS[:, :-1], LABELS[:, -1]
    kept, flipped = (
        RobustClassifier("hinge", label_cost=cost, algorithm="reformulation").fit(features, labels)
        for cost in (None, 0.2)
    )
    assert (flipped.result_.algorithm, flipped.radius_) == ("reformulation", 0.01)
    assert flipped.result_.objective > 1.05 * kept.result_.objective
    model = RobustRegressor(radius="auto").fit(FEATURES, TARGET)
    assert model.radius_ == model.result_.cross_validation["radius"]


@pytest.mark.parametrize("names", [list("abcd"), ["target", "weight", "0", "y"]])
def test_a_frames_names_are_kept_and_a_pickle_holds_no_entry_of_a_row(names):
    frame = pd.DataFrame(FEATURES, columns=names)
    model = RobustRegressor(radius=0.3).fit(frame, TARGET, sample_weight=np.arange(60) % 3)
    assert model.result_.names == [*names, "intercept"]
    moves = model.result_.worst_case[0]
    assert np.array_equal(moves[f"from {names[0]}"], FEATURES[moves["row"] - 1, 0])
    stored = pickle.dumps(model)
    assert not [
        value for value in REGRESSION.flat for form in ("<f8", ">f8") if np.array(value, form).tobytes() in stored
    ]
    assert pickle.loads(stored).result_.predict(frame) == pytest.approx(model.predict(frame))


def test_weights_in_the_place_of_sites_and_a_constant_model_are_warned_of():
    with pytest.warns(UserWarning, match="pass sample_weight"):
        RobustRegressor(radius=0).fit(FEATURES, TARGET, np.tile([0.5, 1.5], 30))
    with pytest.warns(UserWarning, match="constant"):
        RobustClassifier(radius=5, support="none").fit(LABELS[:, :-1], LABELS[:, -1])
