"""Two-stage problems on a ring of three in one process, against pooled forms. Every time has the compiling."""

import multiprocessing
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import planning
from planning import AffineDepots, Facilities, Lots, Newsvendor
from timing import python, race

import netdro
from netdro.configs import depots as example

_DRAWS, _FRESH = 50, 2000
_PATIENCE = 300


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
    for products in 12, 30:
        case = Newsvendor(products)
        rivals = {f"{products} products": partial(_optimum, case), "RSOME": partial(case.affine_rule, products == 12)}
        _report(*race(rivals, 3))
    case = Newsvendor(100)
    _report(*race({"100 products": partial(_optimum, case)}, 3))
    with multiprocessing.Pool(1) as pool:
        try:
            _report(*race({"RSOME": lambda: pool.apply_async(case.affine_rule, [False]).get(_PATIENCE)}, 1))
        except multiprocessing.TimeoutError:
            print(f"RSOME was stopped after {_PATIENCE} s.")


def depots() -> None:
    """The bundled example's cost on fresh samples, over many histories. It takes about twenty minutes."""
    problem, fresh = example.depots(), example.orders(1000, _FRESH)
    opened, stock = problem.variables()
    warnings.filterwarnings("ignore", "Outside the range")

    def solved(problem: netdro.Problem, history: Any, radius: Any) -> netdro.Result:
        ball = {"radius": radius, "order": "inf", "norm": "inf", "support": {"lower": 0, "upper": 100}}
        result = problem.solve(data=history, ambiguity=ball)
        assert result.status == "optimal"
        return result

    def figures(history: Any) -> dict[str, tuple[float, float, float]]:
        """For each plan: its objective, its cost on the fresh samples, and the share of those that it cannot serve."""

        def fixed(radius: float) -> tuple[float, float, float]:
            result = solved(problem, history, radius)
            return result.objective, result.evaluate(fresh)["objective"], 0

        exact = solved(problem, history, "auto")
        radius = exact.cross_validation["radius"]
        near, everywhere = AffineDepots(history, radius, radius), AffineDepots(history, radius, 100)
        held = netdro.Problem(problem.objective, [opened == near.opened, stock == near.stock])
        return {
            "sample average": fixed(0),
            "exact": (exact.objective, exact.evaluate(fresh)["objective"], 0),
            **{f"exact at radius {each}": fixed(each) for each in (4, 8)},
            "rule for the support": (everywhere.objective, *everywhere.followed(fresh)),
            "rule for the ball": (near.objective, *near.followed(fresh)),
            "its stock, with the best shipments": (
                near.objective,
                solved(held, history, 0).evaluate(fresh)["objective"],
                0,
            ),
        }

    for weeks in 12, 30:
        draws = [figures(example.orders(seed, weeks)) for seed in range(1, _DRAWS + 1)]
        for name in draws[0]:
            objectives, costs, broken = np.array([draw[name] for draw in draws]).T
            excess = costs - [draw["exact"][1] for draw in draws]
            print(
                f"{weeks} weeks, {name}: objective {objectives.mean():.0f}, cost {costs.mean():.0f}, which is "
                f"{excess.mean():.1f} +- {excess.std(ddof=1) / np.sqrt(_DRAWS):.1f} above the exact plan's; "
                f"infeasible in {broken.mean():.0%}",
                flush=True,
            )
    print(f"The best plan for those fresh samples costs {solved(problem, fresh, 0).objective:.0f}.")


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
