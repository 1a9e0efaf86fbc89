"""Large tables: sparse samples equal dense ones, batches change nothing, and the user's array is left alone."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from netdro import solve
from netdro.common import samples as matrices
from netdro.estimators import RobustRegressor
from netdro.launch.config.data import DataSection
from netdro.launch.data import dataset, samples, tables
from netdro.launch.data.dataset import SampleBlock
from netdro.launch.data.distinct import distinct_rows
from netdro.launch.data.table_profile import TableProfile, reading_once
from netdro.launch.store.fingerprint import digest
from netdro.network.allreduce import AllReduce
from netdro.network.world import LocalWorld
from netdro.problems.leverage import IsolationTest


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(matrices, "_BATCH_ENTRIES", 300)


@pytest.fixture
def sparse_when_small(monkeypatch):
    monkeypatch.setattr(dataset, "_MIN_SPARSE_ENTRIES", 0)


def loaded(target_kind="label", keep_sparse=False, **keys):
    return samples.load(DataSection(**keys), target_kind, LocalWorld(), 3, 0, keep_sparse=keep_sparse)


def categories(rows=900):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({name: [f"v{level}" for level in random.integers(40, size=rows)] for name in "ab"})
    frame["dose"] = random.choice([0.0, -0.0, 1.5, np.nan], rows)
    frame["y"] = random.integers(3, size=rows)
    return frame


@pytest.mark.parametrize("split", ["blocks", "sorted"])
def test_sparse_samples_have_the_digest_of_dense_ones(split, sparse_when_small, small_batches):
    keys = {"table": categories(), "target": "y", "missing": "impute", "split": split}
    dense, kept = loaded(**keys), loaded(keep_sparse=True, **keys)
    assert kept.notes == dense.notes
    assert all(sparse.issparse(block.values) for block in kept.blocks.values())
    for view in (lambda data: data, lambda data: data.one_vs_rest(1), lambda data: data.without_features()):
        expected, found = (SampleBlock.join(list(view(data).blocks.values())).values for data in (dense, kept))
        assert digest(found) == digest(expected)


def test_a_small_table_stays_dense():
    data = loaded(keep_sparse=True, table=categories(), target="y", missing="impute")
    assert isinstance(data.blocks[0].values, np.ndarray)


@pytest.mark.parametrize("keep_sparse", [False, True])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, sparse.csc_array])
def test_a_table_may_be_a_sparse_matrix(kind, keep_sparse, sparse_when_small):
    table = sparse.random(60, 70, 0.1, random_state=0).toarray()
    table[4, 5] = np.nan
    keys = {"target": 2, "exclude": [7], "missing": "impute"}
    given = kind(table)
    found = loaded("number", keep_sparse, table=given, **keys).blocks[0].values
    assert sparse.issparse(found) == keep_sparse
    assert np.array_equal(matrices.dense(found), loaded("number", table=table, **keys).blocks[0].values)
    assert np.array_equal(given.toarray(), table, equal_nan=True)


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize("labels", [(-1.0, 1.0), (0.0, 1.0)])
def test_the_users_array_is_shared_if_it_needs_no_encoding_and_never_written(labels, gap):
    table = np.column_stack([np.random.default_rng(0).normal(size=(30, 3)), np.resize(labels, 30)])
    table[0, 0] = np.nan if gap else 1.0
    before = table.copy()
    values = loaded(table=table, target=-1, missing="impute").blocks[0].values
    assert np.shares_memory(values, table) == (labels[0] == -1 and not gap) == (not values.flags.writeable)
    assert table.flags.writeable and np.array_equal(table, before, equal_nan=True)


def test_a_result_does_not_change_with_the_array():
    table = np.random.default_rng(0).normal(size=(30, 3))
    data = {"table": table, "target": -1}
    result = solve({"problem": {"loss": "absolute"}, "ambiguity": {"radius": 0.1}, "data": data})
    columns = [column for moves in result.worst_case.values() for column in moves.values()]
    assert columns and not any(np.shares_memory(column, table) for column in columns)


@pytest.mark.parametrize("keys", [{"target": -1}, {"target": 0, "exclude": [2]}, {"target": 0, "weight": 3}])
def test_a_numpy_file_is_encoded_in_place_as_its_array_would_be(keys, small_batches, tmp_path):
    table = np.random.default_rng(0).uniform(1, 2, size=(400, 6))
    table[:, [0, -1]] = table[:, [0, -1]] > 1.5
    table[7, 1] = np.nan
    np.save(tmp_path / "table.npy", table)
    sources = {"file": tmp_path / "table.npy"}, {"table": table}
    found, expected = (loaded(missing="impute", **source, **keys).blocks[2] for source in sources)
    assert np.array_equal(found.values, expected.values) and np.array_equal(found.masses, expected.masses)


def test_kept_tables_are_handed_over_once(tmp_path, monkeypatch):
    categories().to_csv(tmp_path / "table.csv", index=False)
    data = DataSection(file=tmp_path / "table.csv", target="y")
    sources: list[Path] = []
    read = tables.read
    monkeypatch.setattr(tables, "read", lambda source, *rest: sources.append(source) or read(source, *rest))
    with reading_once():
        for keep, reads in [(True, 1), (False, 1), (False, 2)]:
            TableProfile(data, AllReduce(LocalWorld()), 1, keep=keep)
            assert len(sources) == reads


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("relation", [None, 0.0, 1e-7])
@pytest.mark.parametrize("planted", [[], [311], [5, 402]])
def test_batches_find_the_rows_that_were_planted(planted, relation, kind, small_batches):
    """The last column is the sum of two others but for those rows. Another may follow the first, exactly or nearly."""
    random = np.random.default_rng(0)
    table = random.normal(size=(600, 5)) * (random.random((600, 5)) < 0.4)
    if relation is not None:
        table[:, 3] = 2 * table[:, 0] + relation * table[:, 3]
    if planted:
        table[:, 4] = table[:, 1] + table[:, 2]
        table[planted, 4] += 1
    test = IsolationTest(kind(table), random.uniform(1, 2, 600), 3)
    assert [found.rows.tolist() for found in test.isolated()] == ([planted] if planted else [])
    assert test.is_clear() == (not planted and relation is None)
    assert test.independent[[0, 3]].tolist() == [relation != 0] * 2


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("values", [[-2.5, -1.0, -0.0, 0.0, 0.0, 1.0, 3.0], np.linspace(-1, 1, 10**6)])
def test_distinct_rows_are_those_of_numpy(values, kind):
    table = np.random.default_rng(0).choice(values, (300, 4))
    _, firsts, places = np.unique(table, axis=0, return_index=True, return_inverse=True)
    found = distinct_rows(kind(table[:, :-1]), table[:, -1])
    assert np.array_equal(found[0], firsts) and np.array_equal(found[1], places.ravel())


def test_sparse_features_give_the_model_of_dense_ones():
    features = sparse.random(60, 4, 0.5, "csr", random_state=0)
    target = np.random.default_rng(0).normal(size=60)
    dense, kept = (RobustRegressor().fit(given, target).coef_ for given in (features.toarray(), features))
    assert np.array_equal(dense, kept)


def test_sparse_rows_get_the_predictions_and_scores_of_dense_ones(monkeypatch, small_batches):
    frame = categories()
    data = {"table": frame, "target": "y", "positive": [0], "missing": "impute"}
    result = solve({"problem": {"loss": "logistic"}, "ambiguity": {"radius": 0.001, "support": "none"}, "data": data})
    frame.loc[3, "a"], frame.loc[4, "dose"] = "new", 9.0

    def answers():
        with pytest.warns(UserWarning) as remarks:
            return result.predict(frame), result.evaluate(frame), [str(remark.message) for remark in remarks]

    predicted, scores, remarks = answers()
    monkeypatch.setattr(dataset, "_MIN_SPARSE_ENTRIES", 0)
    found = answers()
    assert np.array_equal(found[0], predicted) and found[1] == pytest.approx(scores) and found[2] == remarks
