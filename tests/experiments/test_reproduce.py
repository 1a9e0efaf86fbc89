"""`netdro reproduce`: each paper's experiment at a small size, and carrying on after an interruption."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy.optimize import linprog
from sklearn.metrics import roc_auc_score
from support import ANSWERS, CASES, netdro

from netdro.experiments import Request, admm_regression, constraints_consensus, reproduce, robust_logistic, runs
from netdro.experiments.runs import JOURNAL, run_all


@pytest.fixture(autouse=True)
def _in_this_process():
    with parallel_config("sequential"):
        yield


def test_only_the_runs_that_were_not_saved_are_repeated(tmp_path):
    calls = []

    def square(number, table):
        calls.append(number)
        if calls == [0, 1, 2]:
            raise KeyboardInterrupt
        return [{"square": np.int64(number**2), "total": table.sum(), "missing": np.nan}]

    cases = [{"number": number, "table": np.ones(2)} for number in range(4)]
    with pytest.raises(KeyboardInterrupt):
        run_all(square, cases, tmp_path, "Squares")
    Path(JOURNAL).write_bytes(Path(JOURNAL).read_bytes()[:-5])  # As a kill would leave it.
    for _ in range(2):
        table = run_all(square, cases, tmp_path, "Squares")
    assert calls == [0, 1, 2, 1, 2, 3]
    assert table[["number", "square"]].to_numpy().tolist() == [[0, 0], [1, 1], [2, 4], [3, 9]]
    assert table["missing"].isna().all()
    assert run_all(square, [{"number": 0, "table": np.ones(3)}], tmp_path, "Other data")["total"].item() == 3


def test_a_journal_of_other_code_is_kept_but_not_used(tmp_path, monkeypatch, capsys):
    answers = iter([1, 2])

    def task():
        return [{"answer": next(answers)}]

    def answer(source):
        Path("solvers/method.py").write_text(source)
        runs.code_digest.cache_clear()
        return run_all(task, [{}], tmp_path, "Task")["answer"].item()

    Path("solvers").mkdir()
    Path(JOURNAL).write_text('["task", [{"answer": 0}]]')  # As the releases wrote it.
    monkeypatch.setattr(runs, "_PACKAGE", tmp_path)
    assert [answer("step = 1"), answer("step = 2"), answer("step = 1")] == [1, 2, 1]
    assert "leaving aside 2 runs" in capsys.readouterr().out
    runs.code_digest.cache_clear()


def test_the_auc_counts_ties_as_half():
    random = np.random.default_rng(0)
    scores, labels = random.integers(0, 5, 40).astype(float), random.choice([-1, 1], 40)
    assert robust_logistic.auc(scores, labels) == pytest.approx(roc_auc_score(labels, scores))


def test_the_distance_to_the_papers_boxes_is_that_of_a_linear_program():
    rows = np.column_stack([np.random.default_rng(0).normal(size=(20, 3)), [-1, 1] * 10])
    total = 0
    for of_label in (rows[::2, :-1], rows[1::2, :-1]):
        for entry, mean, deviation in np.broadcast(of_label, of_label.mean(axis=0), of_label.std(axis=0)):
            box = (mean - deviation, mean + deviation)
            total += linprog([0, 1], [[1, -1], [-1, -1]], [entry, -entry], bounds=[box, (0, None)]).fun
    assert robust_logistic.distance_to_boxes(rows) == pytest.approx(total / 20)


@pytest.mark.slow
def test_figure_1_of_cherukuri(monkeypatch, tmp_path):
    monkeypatch.setattr(admm_regression, "_QUICK_ROUNDS", 200)
    reproduce("admm-regression", Request(tmp_path, quick=True))
    table = pd.read_csv("figure-1.csv").query("method == 'published'")
    assert table[table["round"] > 150]["violation"].max() <= 0.01
    assert table[table["round"] == 200]["cost"].sum() <= ANSWERS["regression"]["optimum"]
    # A sum over an agent's ten samples lies between the largest violation and ten of them.
    assert (table["summed_violation"] <= 10 * table["violation"].clip(lower=0) + 1e-4).all()
    assert (table["summed_violation"] >= table["violation"] - 0.01).all()
    assert Path("figure-1.pdf").exists()


@pytest.mark.slow
def test_table_1_of_chamanbaz(monkeypatch, tmp_path):
    monkeypatch.setattr(constraints_consensus, "_PUBLISHED", constraints_consensus._PUBLISHED[:1])
    reproduce("constraints-consensus", Request(tmp_path, repeats=6))
    (row,) = pd.read_csv("table-1.csv").itertuples()
    assert [row.k, row.k_asynchronous] == pytest.approx([row.k_paper] * 2, rel=0.4)
    assert row.k_asynchronous - row.transmissions_asynchronous == pytest.approx(2, abs=0.15)  # The paper has 2.12.
    assert Path("figure-1.pdf").exists()


@pytest.mark.slow
def test_table_2_of_luo_and_mehrotra(tmp_path):
    Path("data").mkdir()
    rows = pd.read_csv(CASES / "labels.csv")
    pd.concat([rows, rows]).to_csv("data/banknote.csv", index=False)
    reproduce("robust-logistic", Request(tmp_path, quick=True, repeats=3, data=Path("data")))
    (row,) = pd.read_csv("table-2.csv").itertuples()
    assert (row.iterations_paper, row.unsolved, row.robust_auc > 0.7) == (3.8, 0, True)
    by_newton, by_cuts = pd.read_csv("runs.csv")["robust_objective"][0], pd.read_csv("efforts.csv")["objective"][0]
    assert by_newton == pytest.approx(by_cuts, rel=2e-4)
    by_limit = pd.read_csv("runs.csv").pivot_table("plain_objective", "seed", "limit")
    assert (by_limit[1] > by_limit[100]).all()
    assert Path("table-2.pdf").exists() and Path("table-2-limit-1.pdf").exists()


@pytest.mark.slow
def test_one_run_on_a_set_that_is_not_the_papers(tmp_path):
    Path("data").mkdir()
    pd.concat([pd.read_csv(CASES / "labels.csv")] * 2).to_csv("data/mine.csv", index=False)
    reproduce("robust-logistic", Request(tmp_path, quick=True, repeats=1, data=Path("data")))
    assert pd.read_csv("table-2.csv")["p_value"].isna().all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["newsvendor", "log-sum-exp", "sparse-portfolio"])
def test_the_effect_of_clustering_is_within_the_bounds_of_wang(name, tmp_path):
    reproduce("mean-robust", Request(tmp_path, quick=True, only=name))
    table = pd.read_csv(f"{name}.csv")
    assert set(table["status"]) == {"optimal"}
    clustered = table[table["clusters"] < table["clusters"].max()]
    assert (clustered["least_effect"] <= clustered["bound"]).all()
    assert (clustered["most_effect"] >= 0).all()
    assert (clustered.query("clusters == 1")["least_effect"] > 0).all()
    assert Path(f"{name}.pdf").exists()


@pytest.mark.slow
def test_the_sets_of_hota_on_all_cores():
    arguments = "reproduce", "chance-sets", "--quick", "--repeats=1", "--out=out"
    assert netdro(*arguments).returncode == 0
    table, edges = pd.read_csv("out/runs.csv"), pd.read_csv("out/sets.csv")
    assert set(table["status"]) == {"optimal"}
    assert (table.query("form == 'cvar'")["cost"].diff().dropna() >= -1e-6).all()
    assert (edges["covered_radius"] <= edges["largest_radius"] + 1e-12).all()
    assert Path("out/chance-sets.pdf").exists()
    assert "1 of 1 run found" in netdro(*arguments).stdout
