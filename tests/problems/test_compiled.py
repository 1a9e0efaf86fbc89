"""What lies outside the risk terms, against CVXPY's own solution of the same model with the terms in closed form."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.chain import Chain

import netdro

RADIUS = 0.1
SAMPLES = np.random.default_rng(0).normal([1.0, -0.5, 0.3], 0.5, (20, 3))
SECTIONS = {"ambiguity": {"radius": RADIUS, "norm": 2, "support": "none"}}
SECTIONS["algorithm"] = {"name": "reformulation", "tolerance": 1e-6}
TARGET = np.array([[2.0, -1.0, 0.5], [0.3, -2.0, 1.0], [1.5, 0.7, -0.4]])


def as_term(slope, alpha, sample):
    return netdro.mean(sample @ slope) if alpha == 1 else netdro.cvar(sample @ slope, alpha)


def in_closed_form(slope, alpha, samples):
    """With no support, the ball adds radius * |slope| / alpha to the risk of sample @ slope."""
    threshold = cp.Variable()
    return threshold + (cp.mean(cp.pos(samples @ slope - threshold)) + RADIUS * cp.norm(slope)) / alpha


def assert_as_in_cvxpy(write):
    """`write` gives an objective and constraints, from a function  (slope, alpha) -> risk."""
    sample = netdro.Uncertain(3)
    ours = netdro.Problem(*write(lambda slope, alpha=1: as_term(slope, alpha, sample)))
    theirs = cp.Problem(*write(lambda slope, alpha=1: in_closed_form(slope, alpha, SAMPLES)))
    ours.solve(data=SAMPLES, **SECTIONS)
    theirs.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert ours.status == "optimal"
    assert ours.value == pytest.approx(theirs.value, rel=2e-6)
    for variable in ours.variables():
        expected = theirs.var_dict[variable.name()].value
        assert type(variable.value) is type(expected) or not variable.shape
        assert_close(variable.value, expected)
    for constraint, expected in zip(ours.constraints, theirs.constraints, strict=True):
        assert len(constraint.dual_variables) == len(expected.dual_variables)
        for dual, their_dual in zip(constraint.dual_variables, expected.dual_variables, strict=True):
            assert_close(dual.value, their_dual.value)
    return theirs


def assert_close(found, expected):
    found, expected = (each.toarray() if hasattr(each, "toarray") else each for each in (found, expected))
    assert np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


CONSTRAINTS = {
    "scalar equation": lambda X, risk: cp.sum(X) == 1,
    "equation the other way round": lambda X, risk: cp.Constant(1) == cp.sum(X),
    "matrix equation": lambda X, risk: X[:2] == np.arange(6).reshape(2, 3),
    "matrix inequality": lambda X, risk: X[:, :2] <= 0.1,
    "lower limit": lambda X, risk: X[1] >= [0, 1, 2],
    "infinite limit": lambda X, risk: X[0] <= [0, np.inf, 0],
    "NonNeg": lambda X, risk: cp.NonNeg(X[1:] - 0.5),
    "Zero": lambda X, risk: cp.Zero(X[1:] - 0.5),
    "convex function": lambda X, risk: cp.norm1(X) <= 2,
    "convex functions": lambda X, risk: cp.square(X[:2]) <= 0.2,
    "SOC": lambda X, risk: cp.SOC(X[0, 1], X[1]),
    "SOC by rows": lambda X, risk: cp.SOC(X[0, :2] - 1, X[1:], axis=1),
    "SOC by columns": lambda X, risk: cp.SOC(X[0] - 1, X[1:]),
    "PSD": lambda X, risk: X + X.T >> np.eye(3),
    "ExpCone": lambda X, risk: cp.ExpCone(X[0], X[1] + 3, X[2]),
    "PowCone3D": lambda X, risk: cp.PowCone3D(X[0], X[1], X[2] + 2, [0.3, 0.5, 0.6]),
    "entropy": lambda X, risk: cp.sum(cp.entr(X[0])) >= 1,
    "geo_mean": lambda X, risk: cp.geo_mean(X[1]) >= 1,
    "risk": lambda X, risk: risk(X[0], 0.2) <= 0.5,
    "risk the other way round": lambda X, risk: -2 * risk(X[0], 0.2) >= X[1, 1],
    "risks": lambda X, risk: cp.hstack([risk(X[0], 0.2), risk(X[1]), risk(X[2], 0.5)]) <= [0.5, 9, 0.1],
    "sum of risks": lambda X, risk: risk(X[0], 0.2) + 3 * risk(X[2]) + cp.abs(X[1, 1]) <= 1,
    "largest risk": lambda X, risk: cp.maximum(risk(X[0], 0.2), risk(X[2])) <= 0.3,
    "squared risk": lambda X, risk: cp.square(cp.pos(risk(X[0], 0.2))) <= 0.3,
}


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_dual_values(name, maximise):
    def write(risk):
        X = cp.Variable((3, 3), name="X")
        cost = cp.sum_squares(X - TARGET) + risk(X[2] + 1) + 2
        return cp.Maximize(-cost) if maximise else cp.Minimize(cost), [CONSTRAINTS[name](X, risk), X[2, 2] <= 9]

    theirs = assert_as_in_cvxpy(write)
    assert np.abs(theirs.constraints[0].dual_variables[0].value).max() > 0.01


ATTRIBUTES = {
    "nonneg": {"nonneg": True},
    "nonpos": {"nonpos": True},
    "pos": {"pos": True},
    "bounds": {"bounds": [-0.5, 1]},
    "array of bounds": {"bounds": [np.where(TARGET < -1, -np.inf, TARGET.T - 1), None]},
    "symmetric": {"symmetric": True},
    "PSD": {"PSD": True},
    "NSD": {"NSD": True},
    "diag": {"diag": True},
    "sparsity": {"sparsity": ([0, 1, 2, 2], [1, 0, 0, 2])},
}


@pytest.mark.filterwarnings("ignore:.*spars")
@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes_of_variables(name):
    def write(risk):
        X = cp.Variable((3, 3), name="X", **ATTRIBUTES[name])
        return cp.Minimize(cp.sum_squares(X - TARGET) + risk(X @ TARGET[1] + 1, 0.5)), [cp.sum(X) <= 0.4]

    assert_as_in_cvxpy(write)


@pytest.mark.parametrize(
    ("attributes", "values"),
    [
        ({"integer": True}, range(-4, 5)),
        ({"boolean": True}, range(2)),
    ],
)
def test_whole_variables_against_enumeration(attributes, values):
    sample, x = netdro.Uncertain(3), cp.Variable(3, **attributes)
    rule = cp.sum(x) <= 1.5
    problem = netdro.Problem(cp.Minimize(2 * cp.norm1(x - 1.3 * TARGET[0]) + netdro.mean(sample @ x)), [rule])
    problem.solve(data=SAMPLES, **SECTIONS)
    points = np.array(np.meshgrid(values, values, values)).reshape(3, -1).T
    points = points[points.sum(axis=1) <= 1.5]
    costs = 2 * np.abs(points - 1.3 * TARGET[0]).sum(axis=1) + points @ SAMPLES.mean(axis=0)
    costs += RADIUS * np.linalg.norm(points, axis=1)
    assert x.value.tolist() == points[costs.argmin()].tolist()
    assert problem.value == pytest.approx(costs.min(), rel=1e-6)
    assert rule.dual_value is None


class WithParameters:
    """It has one in each place where a parameter may stand."""

    def __init__(self, risk, values=None):
        shapes = {"target": (3,), "weight": (), "row": (3,), "limit": (), "scale": (3,), "alpha": ()}
        self.parameters = {name: cp.Parameter(shape, nonneg=True) for name, shape in shapes.items()}
        p = values or self.parameters
        self.x = x = cp.Variable(3)
        self.objective = cp.Minimize(cp.sum_squares(x - p["target"]) + p["weight"] * risk(x, 0.5))
        self.constraints = [p["row"] @ x == 1, risk(cp.multiply(p["scale"], x), p["alpha"]) <= 9 * p["limit"]]


def test_new_parameters_and_samples_are_not_compiled_again(monkeypatch):
    random, sample = np.random.default_rng(0), netdro.Uncertain(3)
    ours = WithParameters(lambda slope, alpha: netdro.cvar(sample @ slope, alpha))
    problem = netdro.Problem(ours.objective, ours.constraints)
    for month in range(3):
        values = {name: random.uniform(0.2, 1, each.shape) for name, each in ours.parameters.items()}
        for name, value in values.items():
            ours.parameters[name].value = value
        with monkeypatch.context() as patch:
            if month:
                patch.delattr(Chain, "apply")
                patch.delattr("netdro.problems.modelling.parser.Parser._read")
            problem.compiled.model()
        samples = SAMPLES + random.normal(0, 0.2, SAMPLES.shape)
        problem.solve(data=samples, **SECTIONS)

        theirs = WithParameters(lambda slope, alpha, samples=samples: in_closed_form(slope, alpha, samples), values)
        assert problem.value == pytest.approx(cp.Problem(theirs.objective, theirs.constraints).solve("CLARABEL"), 1e-5)
        assert_close(ours.constraints[0].dual_value, theirs.constraints[0].dual_value)


def test_the_pieces_are_kept_while_only_the_program_changes():
    sample, x, limit = netdro.Uncertain(3), cp.Variable(3), cp.Parameter(value=1.0)
    compiled = netdro.Problem(cp.Minimize(netdro.mean(cp.pos(sample @ x))), [cp.sum(x) >= limit]).compiled
    first = compiled.model()
    limit.value = 2.0
    second = compiled.model()
    assert second.terms is first.terms
    assert (first.program.b.tolist(), second.program.b.tolist()) == ([-1.0], [-2.0])


def test_parameters_that_break_the_rules_of_cvxpy_still_count():
    sample, x, price = netdro.Uncertain(3), cp.Variable(3), cp.Parameter(pos=True)
    problem = netdro.Problem(cp.Minimize(cp.sum_squares(x) / price**2 + netdro.mean(sample @ x / price)))
    for price.value in (1.0, 3.0):
        problem.solve(data=SAMPLES, **SECTIONS)
        slope = np.linalg.norm(SAMPLES.mean(axis=0)) - RADIUS
        assert problem.value == pytest.approx(-(slope**2) / 4, rel=1e-5)
        assert np.linalg.norm(x.value) == pytest.approx(price.value * slope / 2, rel=1e-3)


def test_a_sign_that_rests_on_a_parameter_is_checked_again():
    sample, x, least = netdro.Uncertain(3), cp.Variable(3), cp.Parameter(value=0.0)
    compiled = netdro.Problem(cp.Minimize(netdro.mean(cp.pos(sample) @ x)), [x >= least]).compiled
    least.value = -1.0
    with pytest.raises(netdro.InputError, match="either sign"):
        compiled.model()
    least.value = 1.0
    assert len(compiled.model().terms.term_of) == 8


def test_a_model_without_variables_is_a_worst_case():
    sample = netdro.Uncertain(3)
    term = netdro.cvar(sample[0], 0.25)
    problem = netdro.Problem(cp.Minimize(term))
    problem.solve(data=SAMPLES, **SECTIONS)
    expected = np.sort(SAMPLES[:, 0])[-5:].mean() + RADIUS / 0.25
    assert (problem.value, term.value) == pytest.approx((expected, expected), rel=1e-6)


def test_terms_without_variables_or_without_the_sample():
    sample, x = netdro.Uncertain(3), cp.Variable(3)
    covered = netdro.mean(sample) <= x
    problem = netdro.Problem(cp.Minimize(netdro.cvar(cp.sum(x), 0.1) + netdro.mean(2.0)), [covered, covered])
    problem.solve(data=SAMPLES, **SECTIONS)
    assert_close(x.value, SAMPLES.mean(axis=0) + RADIUS)
    assert problem.value == pytest.approx(x.value.sum() + 2, rel=1e-6)


def test_a_slack_term_has_its_own_value_even_with_an_auxiliary_variable():
    sample, x = netdro.Uncertain(3), cp.Variable(3)
    term = netdro.mean(sample @ x + cp.norm1(x))
    problem = netdro.Problem(cp.Minimize(cp.sum_squares(x - TARGET[0]) + 1), [term <= 50])
    result = problem.solve(data=SAMPLES, **SECTIONS)
    expected = SAMPLES.mean(axis=0) @ x.value + np.abs(x.value).sum() + RADIUS * np.linalg.norm(x.value)
    assert (term.value, result.terms[0]["value"]) == pytest.approx((expected, expected), rel=1e-6)
