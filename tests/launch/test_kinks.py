"""Rows that the steps' Hessians give away, and the settings and stops that prevent it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from curious import FILES, MEASURES, MINIMUM, ROWS, config, heard, nothing
from scipy.optimize import brentq
from support import stored

from netdro import InputError, solve
from netdro.problems.losses.scalar import Softplus
from netdro.solvers.ipm.predictor_corrector import PredictorCorrector
from netdro.solvers.leverage_guard import LeverageGuard
from netdro.solvers.penalised import bounds


def tied_rows(folder, basis):
    """From the last Hessian of the squared loss on the hull, whose largest part is  g g'  for the row that is tied.

    g = 2 r' (corner, 1) - 2 r (row, 1), and then the distance between the two, with r' and r their residuals.
    """
    hessian, result = np.zeros((4, 4)), stored(folder)
    hessian[np.tril_indices(4)] = heard(folder, "the Hessian and a residual")[-1]["sums"][0][:10]
    g = np.linalg.solve(basis.T, np.linalg.eigh(hessian, "L")[1][:, -1])
    x, training = np.array(result["x"]), result["training"]
    ends, slopes = np.array([training["lower"], training["upper"]]), np.append(-x[:-1], 1)

    def row(near, corner, far):
        features = (far * corner[:2] - (far - near) * g[:2] / g[2]) / near
        return np.append(features, near + features @ x[:-1] + x[-1])

    def mismatch(near, corner, far):
        distance = np.linalg.norm((corner - row(near, corner, far)) / training["deviation"])
        return distance - abs(2 * (far - near) * g[3] / g[2])

    for side in (1, -1):
        corner = ends[1 * (side * slopes > 0), np.arange(3)]
        far = slopes @ corner - x[-1]
        grid = far * np.linspace(0.01, 0.99, 99)
        signs = np.sign([mismatch(near, corner, far) for near in grid])
        for k in np.flatnonzero(np.diff(signs)):
            yield row(brentq(mismatch, grid[k], grid[k + 1], (corner, far)), corner, far)


def test_a_row_tied_between_staying_and_moving(monkeypatch):
    bases, made = (
        [],
        PredictorCorrector.__init__,
    )  # The natural coordinates follow from the totals, so every agent has them.
    monkeypatch.setattr(
        PredictorCorrector,
        "__init__",
        lambda self, *given: made(self, *given) or bases.append(self.pieces.scaling.basis),
    )
    settings = ["problem.loss=squared", "data.target=peak", "data.exclude=ill", "ambiguity.support=hull"]

    def plant(frame, lone, site):
        frame["peak"] += ((frame["age"] - 55) / 9 - (frame["pressure"] - 130) / 20).round(3)

    result = solve(config(plant, *settings), "open")
    rows = pd.concat(map(pd.read_csv, FILES))[MEASURES].to_numpy()
    assert min(np.abs(rows - row).max(axis=1).min() for row in tied_rows("open", bases[-1])) < 1e-3
    assert any(
        "between staying and moving, and can give those rows away, even under masks" in note for note in result.notes
    )

    with pytest.raises(InputError, match=r"data\.min_rows cannot be kept"):
        solve(config(plant, *settings, MINIMUM), "kept")
    assert not Path("kept/messages").exists()


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    "settings",
    [
        ["ambiguity.support=hull"],
        ["ambiguity.support={lower: -999, upper: 999}", "ambiguity.order=2"],
        ["problem.loss=hinge", "ambiguity.radius=0"],
        ["ambiguity.label_cost=1"],
        ["ambiguity.order=inf", "problem.risk={cvar: 0.3}"],
        ["ambiguity.clusters=20", "ambiguity.inflate=true"],
        ["problem.loss={name: huber, delta: 0.5}", "data.target=peak"],
        ["problem.loss=absolute", "data.target=peak", "network.masked=", "algorithm=admm"],
    ],
)
def test_kinks_are_warned_of_or_refused_with_settings_that_are_safe(settings):
    notes = solve(config(nothing, *settings, "algorithm.max_rounds=1"), "open").notes
    with pytest.raises(InputError, match=r"data\.min_rows cannot be kept") as refusal:
        solve(config(nothing, *settings, MINIMUM), "kept")
    advice = str(refusal.value).partition("These settings avoid that: ")[2]
    assert any(note.endswith(advice) for note in notes)
    result = solve(config(nothing, *settings, MINIMUM, *advice.split()[1::2]), "kept")
    assert (result.status, [note for note in result.notes if "Warning" in note]) == ("optimal", [])


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("radius", [0, 0.02, 1])
@pytest.mark.usefixtures("interior_point")
def test_no_row_has_a_part_of_its_own_in_a_logistic_fit(radius):
    """If the first row, say, made the move that bounds the price, the totals would change with the rows' order."""

    def backwards(frame, lone, site):
        frame[:] = frame[::-1].to_numpy()

    totals = []
    for plant in (nothing, backwards):
        solve(config(plant, f"ambiguity.radius={radius}", MINIMUM), plant.__name__)
        totals.append(
            [total["sums"][0] for total in heard(plant.__name__, "the Hessian, the gradient and the cost")[:3]]
        )
    assert len(totals[0]) == 3
    assert np.array(totals[0]) == pytest.approx(np.array(totals[1]), rel=1e-7, abs=1e-9)


def test_the_steps_after_a_closed_form_has_failed_are_warned_of_or_not_taken(monkeypatch):
    monkeypatch.setattr(bounds, "certify", lambda *_: None)
    settings = ["problem.loss=squared", "data.target=peak", "data.exclude=ill", "ambiguity.order=2"]
    assert any("residual is zero" in note for note in solve(config(nothing, *settings), "open").notes)
    assert solve(config(nothing, *settings, MINIMUM), "kept").status == "failed"
    assert heard("kept", "the Hessian, the gradient and the cost") == []


@pytest.mark.slow
def test_a_fit_stops_before_a_parting_plane_leaves_few_rows_in_its_hessians():
    def highest_leverage(result):
        decisions = np.column_stack([result.traces[0][f"x{k}"] for k in range(4)])
        for name in FILES:
            rows = np.column_stack([pd.read_csv(name)[MEASURES], np.ones(ROWS)])
            for scores in decisions @ rows.T:
                weighted = rows / np.cosh(np.clip(scores, -600, 600) / 2)[:, None]
                yield np.square(np.linalg.qr(weighted)[0]).sum(axis=1).max()

    result = solve(config(nothing, "ambiguity.radius=0", steepness=1e6), "open")
    assert max(highest_leverage(result)) > 0.9999
    assert any("a plane all but parts the labels" in note for note in result.notes)
    for masks in ([], ["network.masked="]):
        result = solve(config(nothing, "ambiguity.radius=0", MINIMUM, *masks, steepness=1e6), "kept", overwrite=True)
        assert max(highest_leverage(result)) <= 0.99
        assert (result.status, result.fallback, "Try a larger ambiguity.radius" in result.notes[-1]) == (
            "failed",
            None,
            True,
        )
    chosen = solve(config(nothing, "ambiguity.radius=auto", MINIMUM, steepness=1e6), "chosen")
    assert (chosen.status, chosen.cross_validation["radius"] > 0) == ("optimal", True)


@pytest.mark.parametrize("seed", range(8))
def test_an_allowed_step_passes_no_hessian_that_rests_on_one_row(seed):
    random = np.random.default_rng(seed)
    features = random.standard_t(5, (80, 4))
    rows = np.column_stack([features[:, :-1], np.ones(80)])
    guard = LeverageGuard(features[:, :-1], np.ones(80), Softplus())
    scores, verdicts = np.zeros(80), set()
    for length in 10.0 ** random.uniform(-1.5, 2, 60):
        changes = length * rows @ random.normal(size=4)
        verdicts.add(allowed := guard.allows(scores, changes))
        for share in np.linspace(0, 1, 9) if allowed else ():
            weighted = rows / np.cosh((scores + share * changes) / 2)[:, None]
            assert np.square(np.linalg.qr(weighted)[0]).sum(axis=1).max() <= 0.99
        scores = scores + allowed * changes
    assert verdicts == {True, False}


def test_one_row_on_the_wrong_side_may_not_make_up_the_gradient():
    """It has less curvature than the others, and so the Hessian alone would pass."""
    features = np.random.default_rng(0).normal(size=(60, 3))
    guard, scores = LeverageGuard(features, np.ones(60), Softplus()), np.full(60, -6.0)
    wrong = np.append(9.0, scores[1:])
    assert guard.allows_weights(Softplus().curvature(wrong))
    assert (guard.allows(scores), guard.allows(wrong), guard.allows(scores, wrong - scores)) == (True, False, False)


def test_the_worst_case_moves_as_many_rows_as_the_minimum():
    """The second check sums the loss over them."""
    result = solve(config(nothing, MINIMUM, "network.log="))
    assert [len(table["row"]) for table in result.worst_case.values()] == [10, 10, 10]
