"""Two-stage problems on a ring of three in one process, against pooled forms. Every time has the compiling."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import planning
from planning import Facilities, Lots, Newsvendor
from timing import python, race

import netdro
from netdro.configs import depots as example

_DRAWS, _FRESH = 50, 2000


def facilities() -> None:
    """Ten sites and thirty customers, against the extensive form in HiGHS."""
    plain = Facilities(10, 30, 200, 0)
    Facilities(2, 2, 6, 1).solve()  # That loads the modules.
    rivals = {
        "200 samples": partial(_optimum, plain),
        "their extensive form": plain.extensive_form,
        "2,000 samples": partial(_optimum, replace(plain, count=2000)),
        "48 samples, radius 15": partial(_optimum, replace(plain, count=48, radius=15)),
    }
    _report(*race(rivals, 3))
    for agents in 3, 4:
        runs = [[python(planning.__file__, 2000, agents, ranks=n).output.split() for n in (None, 2)] for _ in range(3)]
        assert {status for pair in runs for status, _ in pair} == {"optimal"}
        one, two = np.median([[float(seconds) for _, seconds in pair] for pair in runs], axis=0)
        print(f"2,000 samples, {agents} agents: {one:.3g} s in one process, {one / two:.2f} times as fast on two ranks")


def lots() -> None:
    """Lot sizing, against all 256 pieces of eight periods in CVXPY with HiGHS."""
    Lots(2).solve()
    rivals = {"8 periods": partial(_optimum, Lots(8)), "their pieces": Lots(8).all_pieces}
    _report(*race(rivals | {"12 periods": partial(_optimum, Lots(12))}, 3))


def newsvendor() -> None:
    """The built-in loss with 20 samples, against RSOME's affine rule."""
    Newsvendor(5).solve()
    for products, is_full in (12, True), (100, False):
        case = Newsvendor(products)
        rivals = {f"{products} products": partial(_optimum, case), "RSOME": partial(case.affine_rule, is_full)}
        _report(*race(rivals, 3 if is_full else 1))


def depots() -> None:
    """The bundled example's cost on fresh samples, over many histories. It takes about twenty minutes."""
    problem, fresh = example.depots(), example.orders(0, _FRESH)
    opened, stock = problem.variables()
    warnings.filterwarnings("ignore", "Outside the range")

    def solved(problem: netdro.Problem, history: Any, radius: Any) -> netdro.Result:
        ball = {"radius": radius, "order": "inf", "norm": "inf", "support": {"lower": 0, "upper": 100}}
        result = problem.solve(data=history, ambiguity=ball)
        assert result.status == "optimal"
        return result

    for weeks in 12, 30:
        figures: dict[str, list[tuple[float, float]]] = {"sample average": [], "affine rule": [], "exact": []}
        for seed in range(1, _DRAWS + 1):
            history = example.orders(seed, weeks)
            average, exact = solved(problem, history, 0), solved(problem, history, "auto")
            promised, *decision = planning.depots_by_affine_rule(example, history, exact.cross_validation["radius"])
            held = [opened == decision[0], stock == np.minimum(decision[1], example.CAPACITY * decision[0])]
            affine = solved(netdro.Problem(cp.Minimize(problem.objective.expr), held), history, 0)
            results = (average.objective, average), (promised, affine), (exact.objective, exact)
            for rows, (promise, result) in zip(figures.values(), results, strict=True):
                rows.append((promise, result.evaluate(fresh)["objective"]))
        _report_fresh(weeks, {name: np.array(rows).T for name, rows in figures.items()})
    print(f"The best decision for those fresh samples costs {solved(problem, fresh, 0).objective:.0f}.")


def _report_fresh(weeks: int, figures: dict[str, Any]) -> None:
    for name, (promises, costs) in figures.items():
        excess = costs - figures["exact"][1]
        print(
            f"{weeks} weeks, {name}: promises {promises.mean():.0f}, costs {costs.mean():.0f} and at worst "
            f"{costs.max():.0f}; {excess.mean():.1f} +- {excess.std(ddof=1) / np.sqrt(len(costs)):.1f} more than exact",
            flush=True,
        )


def _optimum(case: Any) -> float:
    result = case.solve()
    assert (result.status, result.algorithm, result.certified) == ("optimal", "benders", True)
    return result.objective


def _report(seconds: dict[str, float], answers: dict[str, float]) -> None:
    first = next(iter(seconds.values()))
    for name, taken in seconds.items():
        print(
            f"{name}: {taken:.3g} s, {taken / first:.3g} times the first, with the value {answers[name]:.9g}",
            flush=True,
        )
