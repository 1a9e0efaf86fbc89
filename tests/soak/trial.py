"""From a seed to a problem, its result, and the judge's verdict."""

import time
import traceback
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import netdro
import netdro.settings
from netdro.agents.penalised import PenalisedAgent
from netdro.launch.methods import newton as newton_method

from . import judge, linear, sampled

SETTLED = ("optimal", "infeasible", "unbounded")
_UNEVEN = 60_000
"""From this seed on there are weights, scales and label costs. Tests name earlier seeds, whose problems must stay."""
_EXTREME = 100_000
"""From this seed on, every other problem has far entries or nearly equal columns."""


class Trial(NamedTuple):
    seed: int
    verdict: str
    """A settled status; or unsolved, cut short, no reference, false bound, wrong status, wrong duals or exception."""
    method: str
    seconds: float
    detail: str

    @property
    def wrong(self):
        return self.verdict in ("false bound", "wrong status", "wrong duals", "exception")


def is_extreme(seed):
    return seed % 10**7 >= _EXTREME and seed % 2 == 1


def _draw(random, seed):
    return sampled.draw(random, seed >= _UNEVEN, is_extreme(seed))


def case_of(seed):
    random = np.random.default_rng(seed)
    return linear.draw(random) if random.random() < 0.1 else _draw(random, seed)


def newton_case_of(seed, constrained=False):
    """The first of the seed's Wasserstein problems that Newton's method takes: with a risk constraint, or without."""
    random = np.random.default_rng(seed)
    while True:
        case = _draw(random, seed)
        case.config["algorithm"] = {
            "name": "newton",
            "max_rounds": random.integers(1, 200) if random.random() < 0.04 else None,
        }
        if ("constraint" in case.config["problem"]) != constrained:
            continue
        # Clusters are drawn for the way in which the first method holds the samples.
        with suppress(netdro.InputError):
            if "clusters" not in case.config["ambiguity"] or len(case.risk.samples) == case.config["network"]["agents"]:
                netdro.settings.Config(**case.config)
                return case


def penalised_case_of(seed):
    """Such a problem that is first solved as a penalised one. One in three may have a support."""
    for attempt in count():
        case = newton_case_of(seed + 10**7 * attempt)
        problem, ball = case.config["problem"], case.config["ambiguity"]
        name = problem["loss"]["name"]
        if name in ("newsvendor", "max_affine") or problem["risk"]["cvar"] < 1 or "clusters" in ball:
            continue
        has_form = ball["order"] != 2 or name in ("squared", "absolute", "portfolio")
        may_have_room = ball["order"] == 1 and name not in ("squared", "logistic") and "label_cost" not in ball
        if has_form and (str(ball["support"]) == "none" or (may_have_room and seed % 3 == 0)):
            return case
    raise AssertionError


def masked_case_of(seed):
    """Such a problem on a ring of three or more. The judge knows only one rounded hull, and no clusters."""
    for attempt in count():
        case = newton_case_of(seed + 10**7 * attempt)
        ball, data, network = (case.config[key] for key in ("ambiguity", "data", "network"))
        if "clusters" not in ball and str(ball["support"]) != "label_hull":
            data["tables"] = np.array_split(data.pop("table"), agents := max(network["agents"], 3))
            network |= {"topology": "ring", "agents": agents, "masked": True}
            return case
    raise AssertionError


def _within_rounded_hull(case, result):
    if "masked" not in case.config["network"] or str(case.config["ambiguity"]["support"]) != "hull":
        return case
    risk, lower, upper = case.risk, result.training["lower"], result.training["upper"]
    assert ((lower <= risk.samples) & (risk.samples <= upper)).all()
    still = (risk.lower == risk.upper).all(axis=0)
    return replace(
        case, risk=replace(risk, lower=np.where(still, risk.lower, lower), upper=np.where(still, risk.upper, upper))
    )


def _disagreement(config, result):
    """With the interior-point method alone: neither's lower bound may exceed the other's upper bound."""
    with patch.object(newton_method, "starts_penalised", lambda _: False):
        general = netdro.solve(config)
    for low, high in ((result, general), (general, result)):
        known = low.lower_bound is not None and high.objective is not None
        if known and low.lower_bound > high.objective + 1e-12 * abs(high.objective):
            yield f"false bound: the two paths give {low.lower_bound:.15g} above {high.objective:.15g}"
    if general.status in SETTLED and result.status in SETTLED and general.status != result.status:
        yield f"wrong status: {result.status}, and {general.status} by the general method"


def exception_in_words(error):
    place = traceback.extract_tb((error.__cause__ or error).__traceback__)[-1]
    return f"{type(error).__name__} in {place.name}: {error}"


def outcome_in_words(result, algorithm):
    """The verdict and its detail, if the judge finds no fault."""
    verdict = result.status
    if verdict not in SETTLED:
        verdict = "cut short" if algorithm.get("max_rounds") and verdict == "round_limit" else "unsolved"
    return verdict, f"{result.status} after {result.rounds} rounds, between {result.lower_bound} and {result.objective}"


def trial(seed, seconds=None, newton=False, masked=False, penalised=False, constrained=False):
    draw = penalised_case_of if penalised else masked_case_of if masked else newton_case_of if newton else case_of
    case, started = newton_case_of(seed, True) if constrained else draw(seed), time.perf_counter()
    algorithm = {**case.config["algorithm"], "time_limit": seconds}
    try:
        with patch.object(PenalisedAgent, "hand_over", autospec=True, side_effect=PenalisedAgent.hand_over) as handed:
            result = netdro.solve({**case.config, "algorithm": algorithm})
    except Exception as error:
        return Trial(seed, "exception", algorithm["name"], time.perf_counter() - started, exception_in_words(error))
    spent = time.perf_counter() - started
    verdict, detail = outcome_in_words(result, algorithm)
    with np.errstate(all="ignore"):
        if fault := next(
            (linear if isinstance(case, linear.Case) else judge).faults(_within_rounded_hull(case, result), result),
            None,
        ):
            verdict, _, detail = fault.partition(": ")
    if penalised and not handed.called:
        for fault in _disagreement({**case.config, "algorithm": algorithm}, result):
            verdict, _, detail = fault.partition(": ")
    method = "penalised" if penalised and not handed.called else algorithm["name"]
    method += " and ADMM" * any("ADMM took over" in note for note in result.notes)
    return Trial(seed, verdict, method, spent, detail)
