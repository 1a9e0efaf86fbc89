"""What a result says of its run: the config, and the method that took over."""

import copy
import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
import yaml
from support import CASES, REGRESSION, calls, solve_case, stored

from netdro import Result, solve
from netdro.common.errors import SolverError
from netdro.launch.config.schema import Config
from netdro.launch.store import folder
from netdro.oracles.custom import convex
from netdro.solvers.ipm import solver


def test_the_config_is_written_once_and_only_when_it_is_read(monkeypatch):
    written = calls(monkeypatch, Config, "to_yaml")
    given = {
        "problem": {"loss": {"python": lambda x, samples: samples @ x}, "decision": {"lower": 0, "upper": 1}},
        "ambiguity": {"radius": 0},
        "data": {"table": REGRESSION},
    }
    result = solve(given)
    assert ("optimal" in repr(result), "config" in json.loads(result.to_json()), written) == (True, False, [])
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result), replace(result, notes=[])]
    assert {each.config for each in copies} == {result.config}
    assert (yaml.safe_load(result.config)["ambiguity"]["radius"], replace(result, config="mine").config) == (0, "mine")
    assert [config.data.table for (config,) in written] == [None]
    written.clear()
    solve(given, "run")
    assert (len(written), Result.load("run").config) == (1, result.config)


def test_the_result_names_admm_when_it_takes_over(monkeypatch):
    given = yaml.safe_load((CASES / "logistic.yaml").read_text()) | {"algorithm": None}
    given["data"]["file"] = CASES / given["data"]["file"]
    assert (solve(given).fallback, ", then " in repr(solve(given))) == (None, False)
    monkeypatch.setattr(solver, "_MAX_STEPS", 3)
    result = solve(given, "run")
    assert (result.algorithm, result.fallback, "newton, then admm" in repr(result)) == ("newton", "admm", True)
    assert (stored("run")["algorithm"], stored("run")["fallback"]) == ("newton", "admm")
    again = solve(given, "run", resume=True)
    assert (again.fallback, again.x.tolist()) == ("admm", result.x.tolist())


@pytest.mark.parametrize("method", ["reformulation", "cutting_plane"])
def test_the_result_names_exchange_when_it_takes_over(method, monkeypatch):
    def stalled(*_, **__):
        raise SolverError("stalled")

    monkeypatch.setattr(convex, "solve", stalled)
    result = solve_case("absolute", f"algorithm={method}")
    assert (result.algorithm, result.fallback, f"{method}, then exchange" in repr(result)) == (method, "exchange", True)


@pytest.mark.parametrize("rows", [0, 1, 2500])
def test_a_table_of_numbers_reads_back_to_the_same_bits(rows, tmp_path):
    any_float = np.random.default_rng(0).integers(0, 2**64, rows, dtype=np.uint64).view(float)
    table = {
        "row": np.arange(rows),
        "Infinity, or NaN": np.resize([np.inf, -np.inf, np.nan, -0.0, 1.0, 5e-324, 1e22], rows),
        "any": np.where(np.isnan(any_float), 0.1, any_float),
    }
    folder.write_table(tmp_path / "t.csv", table.items())
    header, *lines = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == list(table)
    assert (
        np.array([list(map(float, line)) for line in lines]).tobytes() == np.column_stack([*table.values()]).tobytes()
    )
