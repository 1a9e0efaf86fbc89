"""What the losses declare is true, and a new loss needs nothing beyond its declarations."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest
from support import REGRESSION, assert_solved

from netdro import solve
from netdro.launch.config import losses as config
from netdro.problems.losses import linear_models, max_affine, scalar
from netdro.problems.losses.loss import Piece


@dataclass(frozen=True)
class OneSidedPseudoHuber(scalar.ScalarLoss):
    """sqrt(1 + max(score, 0)^2) - 1."""

    max_slope: float = 1.0

    def value(self, score):
        return np.hypot(1, np.maximum(score, 0)) - 1

    def slope(self, score):
        return np.maximum(score, 0) / np.hypot(1, score)

    def curvature(self, score):
        return (score >= 0) / np.hypot(1, score) ** 3

    def epigraph(self, score):
        """a >= score, and height + 1 >= |(1, a)|."""
        rows = [[0, -1, 0, 1, 0], [1, 0, 1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 1, 0]]
        return scalar.Epigraph(rows, [("nonnegative", 1), ("second_order", 3)], 1.0)

    def expression(self, score, scales):
        return cp.multiply(scales, cp.norm(cp.vstack([np.ones(score.shape), cp.pos(score)]), axis=0) - 1)


class PseudoHuber(linear_models.Regression):
    """sqrt(1 + r^2) - 1."""

    def __init__(self):
        super().__init__(OneSidedPseudoHuber(), OneSidedPseudoHuber())


class SmoothHinge(linear_models.Classification):
    """The one-sided Huber function of 1 - m."""

    def __init__(self, delta):
        self.max_slope = delta
        self._phi = scalar.OneSidedHuber(delta)

    def of_prediction(self, prediction, target):
        score = 1 - target * prediction
        return self._phi.value(score), -target * self._phi.slope(score)

    def _feature_pieces(self, x, label):
        return [Piece(np.append(-label * x[:-1], 0.0), 1 - label * x[-1], self._phi)]


class SmoothHingeSection(config.ClassificationSection):
    name: str = "smooth_hinge"
    delta: float = 1.0


def register(monkeypatch, name, section, loss):
    """As a line in the table of launch/config/losses.py would."""
    monkeypatch.setitem(config._TABLE, name, (section, loss))
    monkeypatch.setitem(config.LOSSES, name, section)


def solved(loss, table, algorithm):
    return solve(
        {
            "problem": {"loss": loss},
            "ambiguity": {"radius": 0.1, "support": "none"},
            "data": {"table": table, "target": -1},
            "network": {"topology": "ring", "agents": 3},
            "algorithm": algorithm,
        }
    )


# At order 1 with no support, the worst mean is the samples' mean + radius * the Lipschitz constant in the sample.
METHODS = ["newton", "admm", "exchange", "cutting_plane"]
TABLE = REGRESSION[:30, 2:]


@pytest.mark.parametrize("method", METHODS)
def test_a_new_regression_loss_with_a_new_scalar_loss(monkeypatch, method):
    register(monkeypatch, "pseudo_huber", config.RegressionSection, PseudoHuber)
    weights, intercept = cp.Variable(2), cp.Variable()
    residuals = TABLE[:, -1] - TABLE[:, :-1] @ weights - intercept
    mean = cp.mean(cp.norm(cp.vstack([np.ones(len(TABLE)), residuals]), axis=0)) - 1
    optimum = cp.Problem(cp.Minimize(mean + 0.1 * cp.norm(cp.hstack([weights, 1])))).solve(cp.CLARABEL)
    assert_solved(solved("pseudo_huber", TABLE, method), optimum, known_to=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_new_classification_loss_with_a_parameter(monkeypatch, method):
    register(monkeypatch, "smooth_hinge", SmoothHingeSection, SmoothHinge)
    labels = np.where(TABLE[:, -1] > np.median(TABLE[:, -1]), 1.0, -1.0)
    weights, intercept = cp.Variable(2), cp.Variable()
    margins = cp.multiply(labels, TABLE[:, :-1] @ weights + intercept)
    mean = cp.mean(cp.huber(cp.pos(1 - margins), 0.5)) / 2
    optimum = cp.Problem(cp.Minimize(mean + 0.1 * 0.5 * cp.norm(weights))).solve(cp.CLARABEL)
    result = solved({"name": "smooth_hinge", "delta": 0.5}, np.column_stack([TABLE[:, :-1], labels]), method)
    assert_solved(result, optimum, known_to=1e-6)


def test_a_curved_regression_loss_must_be_symmetric():
    with pytest.raises(ValueError, match="symmetric"):
        linear_models.Regression(scalar.OneSidedHuber(1.0), scalar.OneSidedHuber(2.0))


@pytest.mark.parametrize("name", sorted(set(config.LOSSES) - {"python"}))
def test_a_section_and_its_loss_agree_on_the_target(name):
    assert config.LOSSES[name].target == config.declarations_of(name).predicts


@pytest.mark.parametrize(
    "loss",
    [
        linear_models.Squared(),
        linear_models.Absolute(),
        linear_models.Huber(0.7),
        linear_models.Pinball(0.2),
        linear_models.Logistic(),
        linear_models.Hinge(),
        max_affine.Portfolio(3),
        max_affine.Newsvendor(np.array([1.0, 2, 1]), np.array([2.0, 3, 4])),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_a_loss_is_the_largest_of_its_pieces(loss):
    random = np.random.default_rng(0)
    x = random.normal(size=3)
    for point in random.normal(size=(10, 3)):
        point[-1] = np.sign(point[-1]) if loss.labels else point[-1]
        pieces = loss.pieces(x, point[-1])
        in_sample = [piece.scalar_loss.value(piece.direction @ point + piece.offset) for piece in pieces]
        in_decision = [phi.value(slope @ x + offset) for phi, slope, offset in loss.pieces_at(point, 3)]
        assert in_sample == pytest.approx(in_decision)
        assert loss.values(x, point[None])[0] == pytest.approx(max(in_sample))
        assert loss.max_slope == max(piece.scalar_loss.max_slope for piece in pieces)


SCALAR_LOSSES = [
    scalar.Linear(0.3),
    scalar.SquaredHinge(),
    scalar.OneSidedHuber(0.7),
    scalar.Softplus(),
    OneSidedPseudoHuber(),
]
SCORES = np.array([-2.0, 0.4, 3.0])


@pytest.mark.parametrize("phi", SCALAR_LOSSES, ids=repr)
def test_a_scalar_loss_has_the_derivatives_and_the_expression_that_it_declares(phi):
    for function, derivative in ((phi.value, phi.slope), (phi.slope, phi.curvature)):
        differences = (function(SCORES + 1e-6) - function(SCORES - 1e-6)) / 2e-6
        assert derivative(SCORES) == pytest.approx(differences, abs=1e-7)
    scales = np.array([1.0, 2.0, 3.0])
    assert phi.expression(cp.Constant(SCORES), scales).value == pytest.approx(scales * phi.value(SCORES))


@pytest.mark.parametrize("phi", SCALAR_LOSSES, ids=repr)
def test_the_lowest_point_of_an_epigraph_is_the_value(phi):
    in_cone = {
        "nonnegative": lambda v: v >= 0,
        "second_order": lambda v: cp.SOC(v[0], v[1:]),
        "exponential": lambda v: cp.ExpCone(v[0], v[1], v[2]),
    }
    for score in SCORES:
        rows, cones, unit = phi.epigraph(score)
        variables = cp.Variable(3)
        vector = np.array(rows) @ cp.hstack([1, score, variables])
        ends = np.cumsum([size for _, size in cones])
        constraints = [in_cone[kind](vector[end - size : end]) for (kind, size), end in zip(cones, ends, strict=True)]
        height = unit * cp.Problem(cp.Minimize(variables[0]), constraints).solve(cp.CLARABEL)
        assert height == pytest.approx(phi.value(score), abs=1e-6)
