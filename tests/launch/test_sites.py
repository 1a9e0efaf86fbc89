"""How the estimators turn `sites` into agents, and which they refuse."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from support import REGRESSION

from netdro import InputError, hosted
from netdro.estimators import RobustClassifier, RobustRegressor

FEATURES, LABELS = REGRESSION[:12, :2], np.arange(12) // 2 % 2


@pytest.mark.parametrize("model", [RobustRegressor, RobustClassifier])
@pytest.mark.parametrize(
    ("sites", "expected"),
    [
        (["a", None] * 6, "missing for 6 rows, the first at position 1"),
        (["a", np.nan] * 6, "missing"),
        (np.array([1, np.nan] * 6), "missing"),
        (pd.Series(["a", pd.NA] * 6, dtype="string"), "missing"),
        (pd.Categorical(["a", None] * 6), "missing"),
        (pd.to_datetime(["2020-01-01", None] * 6), "missing"),
        (np.ma.array([1, 2] * 6, mask=[1] + [0] * 11), "missing for 1 row"),
        ([[1], [1, 2]] * 6, "one of type list"),
        ([{1}, {2}] * 6, "one of type set"),
        ("north", "one for each of the 12 rows"),
    ],
)
def test_wrong_sites_are_refused(model, sites, expected):
    with pytest.raises(InputError, match=f"^sites: .*{expected}"):
        model().fit(FEATURES, LABELS, sites)


@pytest.mark.parametrize(
    "sites",
    [
        pd.Series(["b", "b", 1] * 4),
        np.array(["2021-01-01", "2021-01-01", "2020-01-01"] * 4, dtype="datetime64[ns]"),
        pd.Series([(0, 1), (0, 1), (0, 0)] * 4),
    ],
)
def test_sites_of_any_type_become_agents_in_sorted_order(sites):
    assert [agent.samples for agent in RobustRegressor().fit(FEATURES, LABELS, sites).result_.agents] == [4, 8]


def test_sites_must_match_the_agents():
    sites = ["a", "b"] * 6
    for model in (RobustRegressor(agents=3), RobustRegressor(network=nx.path_graph(3))):
        with pytest.raises(InputError, match="2 sites for 3 agents"):
            model.fit(FEATURES, LABELS, sites)
    with pytest.raises(InputError, match="every row of site 'a' has weight zero"):
        RobustRegressor().fit(FEATURES, LABELS, sites, sample_weight=[0, 1] * 6)
    with pytest.raises(InputError, match="expected the number of agents"):
        hosted(None)
