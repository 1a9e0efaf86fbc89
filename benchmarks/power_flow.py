"""A DC power flow with reserves for the wind's forecast errors, on an IEEE grid: by netdro, by CVXPY and by RSOME.

Each plant makes up a fixed share of the total error. That this stays within its reserves, and each flow within its
line's rating, is one joint CVaR constraint, or one for each limit. The ball has order 1, norm 1 and no support.

As a script, given the numbers of buses and of samples, it solves by netdro.
"""

import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import cvxpy as cp
import numpy as np

import netdro
from netdro.common.arrays import Array

TAIL = 0.05
RING = {"topology": "ring", "agents": 3}
_FARMS = {30: 4, 118: 10}
_RESERVE_PRICE = 0.2
"""As a share of the price of energy."""


@dataclass(frozen=True)
class Dispatch:
    capacity: Array
    curvature: Array
    """A plant's fuel costs  curvature * power^2 + price * power."""
    price: Array
    reserve_price: Array
    net_demand: float
    rating: Array
    plant_factors: Array
    farm_factors: Array
    base_flow: Array
    """The flows are  plant_factors @ output + farm_factors @ errors + base_flow."""
    errors: Array
    radius: float
    joint: bool


def instance(buses: int, count: int = 100, joint: bool = True, quadratic: bool = False) -> Dispatch:
    """The farms stand at random buses, and are forecast to meet a fifth of the demand."""
    case = getattr(import_module(f"pypower.case{buses}"), f"case{buses}")()
    demand, capacity = case["bus"][:, 2], case["gen"][:, 8]
    curvature, price = case["gencost"][:, 4:6].T
    rating = case["branch"][:, 5] if buses == 30 else np.full(len(case["branch"]), 200.0)  # Its own never bind.
    factors = _distribution_factors(case["branch"], buses)

    random, farms = np.random.default_rng(0), _FARMS[buses]
    forecast = 0.2 * demand.sum() / farms
    farm_factors = factors[:, random.choice(buses, farms, replace=False)]
    correlation = np.where(np.eye(farms), 1.0, 0.3)
    errors = random.multivariate_normal(np.zeros(farms), (0.15 * forecast) ** 2 * correlation, count)

    average_price = price + curvature * capacity / 2
    return Dispatch(
        capacity=capacity,
        curvature=curvature * quadratic,
        price=price if quadratic else average_price,
        reserve_price=_RESERVE_PRICE * average_price,
        net_demand=demand.sum() - farms * forecast,
        rating=rating,
        plant_factors=factors[:, case["gen"][:, 0].astype(int) - 1],
        farm_factors=farm_factors,
        base_flow=forecast * farm_factors.sum(axis=1) - factors @ demand,
        errors=errors,
        radius=0.002 * forecast,
        joint=joint,
    )


def _distribution_factors(branches: Array, buses: int) -> Array:
    """The flow on each line for a unit that enters at each bus, and leaves at the first."""
    starts, ends = branches[:, :2].astype(int).T - 1
    incidence = (np.eye(buses)[starts] - np.eye(buses)[ends])[:, 1:]
    susceptances = incidence / branches[:, [3]]
    factors = np.linalg.solve(incidence.T @ susceptances, susceptances.T).T
    return np.pad(factors, ((0, 0), (1, 0)))


class _Schedule:
    """The variables, the cost and the constraints that have no sample in them."""

    def __init__(self, grid: Dispatch) -> None:
        self.power, self.share, self.up, self.down = (cp.Variable(len(grid.capacity), nonneg=True) for _ in range(4))
        cost = grid.price @ self.power + grid.reserve_price @ (self.up + self.down)
        self.objective = cp.Minimize(cost + grid.curvature @ cp.square(self.power) if grid.curvature.any() else cost)
        self.constraints = [
            cp.sum(self.power) == grid.net_demand,
            cp.sum(self.share) == 1,
            self.power + self.up <= grid.capacity,
            self.down <= self.power,
        ]


def with_netdro(grid: Dispatch) -> netdro.Result:
    plan, error = _Schedule(grid), netdro.Uncertain(grid.errors.shape[1])
    change = -plan.share * cp.sum(error)
    flow = grid.plant_factors @ (plan.power + change) + grid.farm_factors @ error + grid.base_flow
    excess = cp.hstack([change - plan.up, -change - plan.down, flow - grid.rating, -flow - grid.rating])
    security = netdro.cvar(cp.max(excess) if grid.joint else excess, TAIL) <= 0
    problem = netdro.Problem(plan.objective, [*plan.constraints, security])
    ball = {"radius": grid.radius, "norm": 1, "support": "none"}
    return problem.solve(data=grid.errors, ambiguity=ball, network=RING)


def pooled_dual(grid: Dispatch, lifted: bool) -> float:
    """With no support, the worst CVaR is that of the samples plus  radius * (the steepest slope) / tail.

    Piece k at sample i is  offset_k + gain_k * (the total error)_i + (farm_factors @ error_i)_k.  If `lifted`, the
    offsets and the gains are variables of their own, which leaves each sample's rows with four entries.
    """
    plan, plants = _Schedule(grid), len(grid.capacity)
    flow, flow_gain = grid.plant_factors @ plan.power + grid.base_flow, -grid.plant_factors @ plan.share
    constraints = plan.constraints
    if lifted:
        definitions = flow, flow_gain
        flow, flow_gain = cp.Variable(flow.shape), cp.Variable(flow.shape)
        constraints += [flow == definitions[0], flow_gain == definitions[1]]
    offsets = cp.hstack([-plan.up, -plan.down, flow - grid.rating, -flow - grid.rating])
    gains = cp.hstack([-plan.share, plan.share, flow_gain, -flow_gain])
    direct = np.vstack([np.zeros((2 * plants, grid.errors.shape[1])), grid.farm_factors, -grid.farm_factors])
    values = offsets[:, None] + cp.outer(gains, grid.errors.sum(axis=1)) + direct @ grid.errors.T

    terms, count = 1 if grid.joint else len(direct), len(grid.errors)
    threshold, steepest, over = cp.Variable(terms), cp.Variable(terms), cp.Variable((terms, count), nonneg=True)
    constraints += [
        values <= threshold[:, None] + over,
        gains + direct.max(axis=1) <= steepest,
        -gains - direct.min(axis=1) <= steepest,
        threshold + (grid.radius * steepest + cp.sum(over, axis=1) / count) / TAIL <= 0,
    ]
    problem = cp.Problem(plan.objective, constraints)
    return float(problem.solve("CLARABEL" if grid.curvature.any() else "HIGHS", canon_backend="SCIPY"))


def with_rsome(grid: Dispatch) -> float:
    """The joint constraint with a linear cost, by RSOME's default solver, which is SciPy's HiGHS."""
    import rsome
    from rsome import dro

    count, farms = grid.errors.shape
    model = dro.Model(count)
    error, distance, ball = model.rvar(farms), model.rvar(), model.ambiguity()
    for index, sample in enumerate(grid.errors):
        ball[index].suppset(rsome.norm(error - sample, 1) <= distance)
    ball.exptset(rsome.E(distance) <= grid.radius)
    ball.probset(model.p == 1 / count)

    plants, lines = len(grid.capacity), len(grid.rating)
    power, share, up, down = (model.dvar(plants) for _ in range(4))
    threshold = model.dvar()
    model.minsup(grid.price @ power + grid.reserve_price @ (up + down), ball)
    model.st(power.sum() == grid.net_demand, share.sum() == 1, power + up <= grid.capacity, down <= power)
    model.st(share >= 0, up >= 0, down >= 0)

    change = -share * error.sum()
    flow = grid.plant_factors @ (power + change) + grid.farm_factors @ error + grid.base_flow
    pieces: list[Any] = [side[k] for side in (change - up, -change - down) for k in range(plants)]
    pieces += [side[k] for side in (flow - grid.rating, -flow - grid.rating) for k in range(lines)]
    model.st(rsome.E(rsome.maxof(TAIL * threshold, *(piece - (1 - TAIL) * threshold for piece in pieces))) <= 0)
    model.solve(display=False)
    return model.get()


if __name__ == "__main__":
    print(with_netdro(instance(*map(int, sys.argv[1:]))).status)
