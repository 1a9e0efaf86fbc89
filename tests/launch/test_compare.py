"""`netdro compare`, and the animation."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from support import ANSWERS, CASES, REGRESSION, ROOT, config_for, netdro, netdro_here, stored, write_table
from yaml import safe_dump

from netdro import Result
from netdro.launch import commands
from netdro.launch.report import figures
from netdro.launch.report.comparison_plots import comparison_figure

SUBGRADIENT = "{python: mine.py:Subgradient, max_rounds: 12}"


def compare(*arguments):
    done = netdro_here("compare", *arguments, "--out=out")
    assert done.returncode == 0, done.stderr
    return pd.read_csv("out/compare.csv"), pd.read_csv("out/curves.csv")


@pytest.mark.slow
def test_a_table_and_a_figure_with_the_unsuitable_marked():
    shutil.copy(ROOT / "configs" / "own-algorithm.py", "mine.py")
    entrants = ["constraints_consensus", "newton", SUBGRADIENT, "exchange"]
    table, curves = compare(CASES / "hinge.yaml", *entrants, "--repeats=2", "--set=network.loss=0.2", "--set=seed=5")
    assert (list(table.algorithm), list(table.seed)) == (list(np.repeat(entrants, 2)), [5, 6] * 4)
    assert list(table.status[::2]) == ["unsuitable", "optimal", "round_limit", "optimal"]
    assert "does not solve problems of kind dro" in table.reason[0]
    optimum = ANSWERS["hinge"]["optimum"]
    for row in table[2:].itertuples():
        run = Result.load(Path("out", row.folder))
        assert (row.rounds, row.bytes) == (run.rounds, sum(size for _, _, size in run.links))
        assert -1e-7 < row.distance < (row.objective - optimum) / optimum + 1e-7
    assert (table.bytes[2] != table.bytes[3], table.objective[2] == table.objective[3]) == (True, True)
    for _, curve in curves.groupby(["algorithm", "repeat"]):
        assert (curve.rounds.is_monotonic_increasing, curve.bytes.is_monotonic_increasing) == (True, True)
    assert set(curves.algorithm) == {"newton", "Subgradient, max_rounds 12", "exchange"}
    assert Image.open("out/compare.png").width > 1000


def test_the_curve_is_the_true_cost_of_the_mean_estimate():
    # At order 2 with no support, the worst mean square is (the root mean square + radius * |(weights, -1)|)^2.
    Path("config.yaml").write_text(safe_dump(config_for(REGRESSION, radius=0.2, order=2, support="none")))
    _, curves = compare("config.yaml", "admm", "newton")

    def cost(x):
        residuals = REGRESSION[:, :-1] @ x[:-1] + x[-1] - REGRESSION[:, -1]
        return (np.sqrt(np.mean(residuals**2)) + 0.2 * np.linalg.norm([*x[:-1], 1])) ** 2

    run, optimum = Result.load("out/run-0"), cost(Result.load("out/run-1").x)
    means = np.mean([[trace[f"x{k}"] for k in range(5)] for trace in run.traces], axis=0).T
    expected = np.array([cost(x) / optimum - 1 for x in means])
    found = curves[curves.algorithm == "admm"].distance.to_numpy()[:-1]
    assert len(found) > 10
    assert found == pytest.approx(expected[: len(found)], rel=0.05, abs=1e-7)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("case", "entrants"),
    [
        ("chance", ["newton", "reformulation", "constraints_consensus"]),
        ("chance", ["admm", "exchange", "constraints_consensus"]),
        ("robust-lp", ["constraints_consensus", "{epsilon: 0.5}", "admm"]),
        ("newsvendor-one-cluster", ["exchange", "newton", "admm"]),
    ],
)
def test_other_kinds_of_problem(case, entrants):
    table, _ = compare(CASES / f"{case}.yaml", *entrants)
    assert (list(table.status), table.distance.max() < 2e-4) == (["optimal", "optimal", "unsuitable"], True)


@pytest.mark.parametrize(
    ("overrides", "charged"),
    [
        ([], [False, True, False]),
        (["algorithm.start=cold"], [False, False, False]),
        (["algorithm.start=cold", "ambiguity.support=hull"], [False, True, True]),
    ],
)
def test_a_method_is_charged_for_the_sums_that_it_was_given(overrides, charged, monkeypatch):
    drawn = []
    monkeypatch.setattr(figures, "save", lambda figure, _: drawn.append(figure))
    entrants = ["newton", "own-algorithm.py:Subgradient", "{name: admm, variant: paper}"]
    flags = [f"--set={override}" for override in ["algorithm.max_rounds=8", *overrides]]
    table, curves = compare("regression", *entrants, *flags)
    table = table[1:]
    # The tree has height 2 and five edges. A count, and for five columns their means, ends and products, take 8 bytes.
    assert list(table.charged_rounds) == [4 * flag for flag in charged[1:]]
    assert [size >= 2 * 5 * 8 * (1 + 15 + 15) for size in table.charged_bytes] == charged[1:]
    ends = curves.groupby("algorithm", sort=False).last()[-2:]
    assert list(ends.rounds) == list(table.rounds + table.charged_rounds)
    assert list(ends.bytes) == list(table.bytes + table.charged_bytes)
    assert list(ends.simulated_seconds) == pytest.approx(list(table.simulated_seconds + table.charged_seconds))
    assert ("charged 4 rounds" in drawn[0].legends[0].get_title().get_text()) == any(charged)
    start = curves[curves.algorithm == "Subgradient"].distance.iloc[0]
    assert (start > 1) == bool(overrides)


def test_a_configs_cold_start_is_kept_and_a_pooled_origin_is_charged():
    table = write_table(Path("offset.csv").resolve(), REGRESSION + 2000 * np.eye(5)[4])
    entrants = ["gradient-tracking.py:GradientTracking", "{name: admm, variant: paper}"]
    table, _ = compare("gradient-tracking", *entrants, "--set=algorithm.max_rounds=3", f"--set=data.file={table}")
    assert (list(table.charged_rounds), table.distance[0] > 1e3) == ([0, 4], True)


def test_central_methods_need_no_network():
    table, _ = compare(CASES / "chance.yaml", "exchange", "reformulation", "admm", "--set=network=")
    assert list(table.status) == ["optimal", "optimal", "unsuitable"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["admm", "newtn"], "Did you mean 'newton'?"),
        (["admm", "missing.py:Mine"], "there is no file"),
        (["admm", "admm"], "listed twice"),
        (["admm", "{name: admm"], "not valid YAML"),
        (["constraints_consensus"], "does not solve problems of kind dro"),
        (["admm", "--set=ambiguity.radius=auto"], "Pass the radius that a run chose"),
    ],
)
def test_bad_input_shows_before_any_run(arguments, expected):
    done = netdro_here("compare", "regression", *arguments, "--out=out")
    assert (done.returncode, expected in done.stderr, list(Path().glob("out/run-*"))) == (2, True, []), done.stderr


def test_the_advice_for_a_fitted_table_works():
    write_table("table.csv", REGRESSION)
    assert netdro_here("fit", "table.csv", "--target=v", "--set=ambiguity.radii=[0.1, 1]", "--out=fit").returncode == 0
    advice = netdro_here("compare", "fit/config.yaml", "newton").stderr.partition("as in ")[2].split()
    assert list(compare("fit/config.yaml", "newton", "exchange", *advice)[0].status) == ["optimal"] * 2


def test_a_sweep_over_algorithms_takes_your_own_and_marks_the_unsuitable():
    values = ["own-algorithm.py:Subgradient", "relaxed-admm.py:RelaxedAdmm", "admm"]
    values = [f"{{python: {own}, max_rounds: 5}}" if ":" in own else own for own in values]
    netdro_here("sweep", "regression", "algorithm", *values, "--set=network.directed=true", "--out=out")
    assert list(pd.read_csv("out/sweep.csv").status) == ["round_limit", "unsuitable", "unsuitable"]


@pytest.mark.slow
def test_ranks_give_the_same_comparison():
    arguments = ["regression", "admm", "exchange", "{python: own-algorithm.py:Subgradient, max_rounds: 20}"]
    table, curves = compare(*arguments, "--set=network.delay=2")
    assert netdro("compare", *arguments, "--set=network.delay=2", "--out=ranks", ranks=3).returncode == 0
    assert pd.read_csv("ranks/compare.csv").drop(columns="seconds").equals(table.drop(columns="seconds"))
    assert pd.read_csv("ranks/curves.csv").equals(curves)


def test_the_line_is_the_median_and_the_band_the_range():
    runs = [np.array([[1, 10, 100]] * 3 + [[1, 0.1 * k, 0.01 * k]], dtype=float) for k in (1, 2, 7)]
    panel = comparison_figure({"$mine_": runs}, None).axes[0]
    assert panel.lines[0].get_ydata() == pytest.approx([1, 0.2, 0.02])
    band = panel.collections[0].get_paths()[0].vertices
    assert sorted(set(band[np.isclose(band[:, 0], 100), 1])) == pytest.approx([0.01, 0.07])


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("columns", [1, 4])
def test_the_animation_ends_with_the_agents_together(columns):
    config = config_for(
        REGRESSION[:, :columns], "portfolio", decision={"lower": 0, "upper": 1}, risk={"cvar": 0.9}, radius=0.01
    )
    if columns > 1:
        config = config_for(REGRESSION, radius=0.01)
    Path("config.yaml").write_text(safe_dump(config))
    netdro_here("run", "config.yaml", "--out=run", "--transport=local")
    film = Image.open(commands.plot_folder(Path("run"), False)[-1])

    def ink(frame):
        film.seek(frame)
        return (np.array(film.convert("L"))[40:320, 400:690] < 200).sum()

    assert (film.format, 5 < film.n_frames <= min(stored("run")["rounds"], 40)) == ("GIF", True)
    assert columns == 1 or ink(film.n_frames - 1) < ink(0)
