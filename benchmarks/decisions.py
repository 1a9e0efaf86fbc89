"""Decision models written in CVXPY, against the same models solved on the pooled data. Every time has the compiling."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import power_flow
from timing import python, race

import netdro
from netdro.common.arrays import Array

_RADIUS, _TAIL, _TURNOVER = 0.005, 0.2, 0.4
_BALL = {"radius": _RADIUS, "norm": 1, "support": "none"}


def dispatch() -> None:
    """A power flow with reserves. A ring of three in one process, against the pooled dual in CVXPY, and RSOME."""
    forms = {
        "30 buses, joint": power_flow.instance(30),
        "30 buses, individual": power_flow.instance(30, joint=False),
        "30 buses, quadratic": power_flow.instance(30, quadratic=True),
        "118 buses, joint": power_flow.instance(118),
    }
    power_flow.with_netdro(forms["30 buses, joint"])  # That loads the modules.
    seconds = {}
    for name, grid in forms.items():
        rivals = {
            "netdro": partial(_optimum, power_flow.with_netdro, grid),
            "pooled": partial(power_flow.pooled_dual, grid, lifted=False),
            "pooled and lifted": partial(power_flow.pooled_dual, grid, lifted=True),
        }
        seconds, answers = race(rivals, 9 if name.startswith("30") else 3)
        if name == "30 buses, joint":  # RSOME takes minutes to state even this one.
            of_rsome, answer = race({"RSOME": partial(power_flow.with_rsome, grid)}, 1)
            seconds, answers = seconds | of_rsome, answers | answer
        _report(name, seconds, answers)

    more = partial(_optimum, power_flow.with_netdro, power_flow.instance(118, 1000))
    longer = race({"netdro": more}, 3)[0]["netdro"]
    megabytes = python(power_flow.__file__, 118, 1000).megabytes
    print(f"With 1,000 samples: {longer:.2f} s, {longer / seconds['netdro']:.1f} times as long, in {megabytes:.0f} MB")


def rebalance() -> None:
    """A portfolio of 10 assets over 120 days, solved again for each month. One agent, against parametrised CVXPY."""
    returns = _returns(10, 120 + 20 * 100)
    ours, theirs = _Portfolio(10), _ClosedForm(10, cp.Parameter((120, 10)))

    def monthly(model: Any) -> Any:
        windows = (returns[first : first + 120] for first in range(0, len(returns), 20))
        return lambda: model.solve(next(windows), np.full(10, 0.1) if model.held is None else model.weights.value)

    rivals = {"netdro": monthly(ours), "CVXPY": monthly(theirs)}
    race(rivals, 1)  # That compiles both.
    _report("each month", *race(rivals, 60))


def assets() -> None:
    """The same with 100 assets over 1,000 days, from nothing. Against the closed form in CVXPY, and skfolio."""
    returns, equal = _returns(100, 1000), np.full(100, 0.01)
    for name, network in (("one agent", None), ("ring of three", power_flow.RING)):
        rivals = {
            "netdro": lambda network=network: _Portfolio(100).solve(returns, equal, network),
            "CVXPY": lambda: _ClosedForm(100, returns).solve(returns, equal),
        }
        _report(name, *race(rivals, 9))

    # skfolio has no limit on turnover, and no return below -1.
    ball = _BALL | {"support": {"lower": -1}}
    ours = race({"netdro": lambda: _Portfolio(100, np.inf).solve(returns, equal, power_flow.RING, ball)}, 3)
    theirs = race({"skfolio": partial(_with_skfolio, returns)}, 1)
    _report("skfolio's model", ours[0] | theirs[0], ours[1] | theirs[1])


def _optimum(solve: Any, *arguments: Any) -> float:
    result = solve(*arguments)
    assert result.status == "optimal"
    return result.objective


def _report(name: str, seconds: dict[str, float], answers: dict[str, float]) -> None:
    print(f"{name}: netdro {seconds['netdro']:.3g} s, with the optimum {answers['netdro']:.9g}")
    for rival in list(seconds)[1:]:
        ratio, difference = seconds[rival] / seconds["netdro"], abs(answers[rival] / answers["netdro"] - 1)
        print(f"    {rival}: {seconds[rival]:.3g} s, {ratio:.3g} times as long. It differs by {difference:.0e}.")


def _returns(count: int, days: int) -> Array:
    random, rank = np.random.default_rng(0), np.arange(1, count + 1) / count
    return random.normal(0, 0.02, (days, 1)) + random.normal(0.03 * rank, 0.06 * rank, (days, count))


class _Portfolio:
    """The mean loss plus its CVaR, under one worst case, with a limit on the turnover."""

    def __init__(self, count: int, turnover: float = _TURNOVER) -> None:
        self.weights, self.held = cp.Variable(count, nonneg=True), None
        self._before = cp.Parameter(count, value=np.zeros(count))
        self._rules: list[Any] = [cp.sum(self.weights) == 1]
        if turnover < np.inf:
            self._rules.append(cp.norm1(self.weights - self._before) <= turnover)
        self._problem: Any = None

    def _build(self) -> Any:
        loss, threshold = -netdro.Uncertain(self.weights.size) @ self.weights, cp.Variable()
        cost = netdro.mean(loss + threshold + cp.pos(loss - threshold) / _TAIL)
        return netdro.Problem(cp.Minimize(cost), self._rules)

    def solve(self, returns: Array, held: Array, network: Any = None, ball: Any = _BALL) -> float:
        self._before.value = self.held = held
        self._problem = self._problem or self._build()
        return _optimum(lambda: self._problem.solve(data=returns, ambiguity=ball, network=network))


class _ClosedForm(_Portfolio):
    """With no support, the ball adds  radius * (1 + 1 / tail) * the largest weight."""

    def __init__(self, count: int, returns: Any) -> None:
        super().__init__(count)
        self._returns = returns

    def _build(self) -> Any:
        losses, threshold = -self._returns @ self.weights, cp.Variable()
        of_samples = cp.mean(losses) + threshold + cp.mean(cp.pos(losses - threshold)) / _TAIL
        return cp.Problem(cp.Minimize(of_samples + _RADIUS * (1 + 1 / _TAIL) * cp.max(self.weights)), self._rules)

    def solve(self, returns: Array, held: Array, network: Any = None, ball: Any = _BALL) -> float:
        self._before.value = self.held = held
        if isinstance(self._returns, cp.Parameter):
            self._returns.value = returns
        self._problem = self._problem or self._build()
        return self._problem.solve("CLARABEL")


def _with_skfolio(returns: Array) -> float:
    from skfolio.optimization import DistributionallyRobustCVaR  # pyright: ignore[reportMissingImports]

    model = DistributionallyRobustCVaR(cvar_beta=1 - _TAIL, wasserstein_ball_radius=_RADIUS).fit(returns)
    return model.problem_values_["objective"]
