"""A slice of the random decision models, and proof that their judge sees a fault when there is one."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from soak.models import judge
from soak.models.case import case_of
from soak.models.trial import trial
from soak.trial import trial as trial_of_config

from netdro.solvers.ipm.models import working_set


@pytest.mark.repeats(quick=6)
@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("method", [None, "reformulation", "benders"])
def test_random_models(seed, method):
    outcome = trial(seed, method=method)
    assert outcome.verdict in ("optimal", "infeasible", "unbounded", "cut short"), outcome.detail


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize("seed", range(40, 60))
def test_random_models_on_a_working_set(seed, monkeypatch):
    """They are so small that they would otherwise get every constraint."""
    monkeypatch.setattr(working_set, "_FEW_ENTRIES", 0)
    outcome = trial(seed)
    assert outcome.verdict in ("optimal", "infeasible", "unbounded", "cut short"), outcome.detail


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize("seed", range(20))
def test_random_risk_constraints(seed):
    outcome = trial_of_config(seed, 15, constrained=True)
    assert outcome.verdict in ("optimal", "infeasible", "unbounded", "cut short"), outcome.detail
    assert outcome.method == "newton"


@pytest.mark.parametrize(
    ("seed", "method", "verdicts"),
    [
        pytest.param(700631, "newton", ["unbounded"], id="huge duals hide the cost's slope"),
        pytest.param(200659, "newton", ["infeasible", "unsolved"], id="a huge x hides a contradiction"),
        pytest.param(805536, "reformulation", ["infeasible"], id="the solver calls an infeasible model unbounded"),
        pytest.param(800721, "reformulation", ["unbounded"], id="the solver stalls on an unbounded model"),
    ],
)
def test_models_whose_iterates_run_off(seed, method, verdicts):
    outcome = trial(seed, method=method)
    assert outcome.verdict in verdicts, outcome.detail


@pytest.mark.parametrize(
    ("seed", "method"),
    [
        pytest.param(910163, "reformulation", id="a small row in a maximum of large ones"),
        pytest.param(951165, "newton", id="the duals of equations that fix a square at zero"),
    ],
)
def test_models_whose_natural_sizes_mislead(seed, method):
    outcome = trial(seed, method=method)
    assert outcome.verdict == "optimal", outcome.detail


@pytest.fixture
def solved():
    """The first model in plain units in which a linear constraint and a risk constraint bind, and its result."""
    for seed in count():
        case = case_of(seed, "reformulation")
        if case.status or case.units.cost != 1 or case.model.integer:
            continue
        written = case.write()
        result = written.problem.solve(**case.sections)
        if result.status == "optimal" and all(binding(written)):
            assert list(judge.faults(case, written, result)) == []
            return case, written, result
    raise AssertionError


def binding(written):
    """The constraints with large dual values: those with no risk term, and those with one."""
    found = [each for each in written.linear if np.abs(each.constraint.dual_value).max() > 0.1]
    return [[each for each in found if each.weights.any() == has_risk] for has_risk in (False, True)]


def first_fault(case, written, result):
    return next(judge.faults(case, written, result), "none")


def test_the_judge_sees_false_bounds_and_statuses(solved):
    case, written, result = solved
    higher, lower = result.objective + 1e-4, result.lower_bound - 1e-4
    assert "the lower bound is" in first_fault(case, written, replace(result, lower_bound=higher, objective=higher))
    assert "but x costs" in first_fault(case, written, replace(result, lower_bound=lower, objective=lower))
    assert "wrong status" in first_fault(case, written, replace(result, status="infeasible"))


def test_the_judge_sees_a_broken_constraint(solved):
    case, written, result = solved
    for variable in written.problem.variables():
        variable.save_value(variable.value + 1e-5)
    assert "x breaks" in first_fault(case, written, result)


@pytest.mark.parametrize("has_risk", [False, True])
@pytest.mark.parametrize("factor", [0.9, 1.1, -1])
def test_the_judge_sees_a_wrong_dual_value(solved, has_risk, factor):
    case, written, result = solved
    constraint = binding(written)[has_risk][0].constraint
    constraint.save_dual_value(factor * constraint.dual_value)
    assert "wrong duals" in first_fault(case, written, result)
