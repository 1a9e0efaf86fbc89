"""Planning problems with two stages, each by netdro and by what its users would otherwise write.

As a script, given the numbers of samples and of agents, it solves a facility problem and prints the seconds.
"""

import sys
from dataclasses import dataclass
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

import netdro
from netdro.common.arrays import Array
from netdro.configs import depots as example

RING = {"topology": "ring", "agents": 3}


def _in_box(radius: float, lower: Any, upper: Any) -> dict[str, Any]:
    return {"radius": radius, "norm": 1, "support": {"lower": lower, "upper": upper}}


@dataclass
class Facilities:
    """Choose sites, and then serve each sample's demand from them, or miss it at a price."""

    sites: int
    customers: int
    count: int
    radius: float

    PENALTY = 20

    def __post_init__(self) -> None:
        random = np.random.default_rng(0)
        places, homes = random.random((self.sites, 2)), random.random((self.customers, 2))
        self.freight = 10 * np.linalg.norm(places[:, None] - homes, axis=2)
        self.rent = random.uniform(80, 120, self.sites)
        self.samples = random.uniform(5, 15, (self.count, self.customers))
        self.capacity = 22.5 * self.customers / self.sites

    def solve(self, network: Any = RING) -> netdro.Result:
        is_open = cp.Variable(self.sites, boolean=True)
        flows, missed = cp.Variable(self.freight.shape, nonneg=True), cp.Variable(self.customers, nonneg=True)
        served = flows.sum(axis=0) + missed >= netdro.Uncertain(self.customers)
        cost = cp.Minimize(cp.multiply(self.freight, flows).sum() + self.PENALTY * missed.sum())
        serving = netdro.recourse(cost, [served, flows.sum(axis=1) <= self.capacity * is_open], [flows, missed])
        problem = netdro.Problem(cp.Minimize(self.rent @ is_open + netdro.mean(serving)))
        return problem.solve(data=self.samples, ambiguity=_in_box(self.radius, 0, 20), network=network)

    def extensive_form(self) -> float:
        """At radius 0, with a copy of the flows for each sample."""
        is_open = cp.Variable(self.sites, boolean=True)
        flows = cp.Variable((self.count, self.freight.size), nonneg=True)
        missed = cp.Variable(self.samples.shape, nonneg=True)
        received = flows @ np.tile(np.eye(self.customers), (self.sites, 1))
        sent = flows @ np.eye(self.sites).repeat(self.customers, axis=0)
        cost = self.rent @ is_open + cp.mean(flows @ self.freight.ravel() + self.PENALTY * missed.sum(axis=1))
        constraints = [received + missed >= self.samples, sent <= self.capacity * is_open[None]]
        return _by_highs(cost, constraints)


class Farmer:
    """Whole acres of wheat, corn and beets, whose yields are uncertain. Then grain is bought for feed, or sold."""

    YIELDS = np.array([2.5, 3, 20])

    def solve(self, network: Any = RING) -> netdro.Result:
        samples = np.random.default_rng(0).uniform(0.8, 1.2, (60, 3)) * self.YIELDS
        acres = cp.Variable(3, integer=True)
        crop = cp.multiply(netdro.Uncertain(3), acres)
        purchases, grain, beets = (cp.Variable(2, nonneg=True) for _ in range(3))
        income = cp.Maximize(grain @ [170, 150] + beets @ [36, 10] - purchases @ [238, 210])
        rules = [crop[:2] + purchases - grain >= [200, 240], beets.sum() <= crop[2], beets[0] <= 6000]
        trade = netdro.recourse(income, rules, [purchases, grain, beets])
        cost = acres @ [150, 230, 260] + netdro.mean(-trade)
        problem = netdro.Problem(cp.Minimize(cost), [acres.sum() <= 500, acres >= 0])
        return problem.solve(data=samples, ambiguity=_in_box(0.2, *np.outer([0.6, 1.4], self.YIELDS)), network=network)


@dataclass
class Lots:
    """When to produce, and how much. Each period's stock costs 1 a unit, and its backlog 4."""

    periods: int

    RADIUS, MOST = 5, 100

    def __post_init__(self) -> None:
        self.samples = np.random.default_rng(0).uniform(20, 80, (50, self.periods))

    def _first_stage(self) -> tuple[Any, Any, list[Any]]:
        lots, is_set_up = cp.Variable(self.periods, nonneg=True), cp.Variable(self.periods, boolean=True)
        return lots, lots.sum() + 150 * is_set_up.sum(), [lots <= 250 * is_set_up]

    def solve(self, network: Any = RING) -> netdro.Result:
        lots, cost, constraints = self._first_stage()
        stock = np.tri(self.periods) @ (lots - netdro.Uncertain(self.periods))
        problem = netdro.Problem(cp.Minimize(cost + netdro.mean(cp.maximum(stock, -4 * stock).sum())), constraints)
        return problem.solve(data=self.samples, ambiguity=_in_box(self.RADIUS, 0, self.MOST), network=network)

    def all_pieces(self) -> float:
        """The pooled dual. With norm 1 the multipliers of the box's sides are the same for every sample."""
        lots, cost, constraints = self._first_stage()
        slopes = np.array(list(product([1, -4], repeat=self.periods))) @ np.tri(self.periods)
        price, levels = cp.Variable(nonneg=True), cp.Variable((len(self.samples), 1))
        gains = (self.MOST - self.samples) @ cp.pos(-slopes - price).T + self.samples @ cp.pos(slopes - price).T
        constraints.append((slopes @ lots)[None] - self.samples @ slopes.T + gains <= levels)
        return _by_highs(cost + self.RADIUS * price + cp.mean(levels), constraints)


@dataclass
class Newsvendor:
    products: int

    COUNT, MOST = 20, 100

    def __post_init__(self) -> None:
        random = np.random.default_rng(0)
        self.cost = random.uniform(1, 2, self.products)
        self.price = self.cost * random.uniform(1.5, 4, self.products)
        self.samples = random.uniform(10, 90, (self.COUNT, self.products))
        self.radius = 2.0 * self.products

    def solve(self, network: Any = RING) -> netdro.Result:
        loss = {"name": "newsvendor", "cost": self.cost, "price": self.price}
        problem = {"loss": loss, "decision": {"lower": 0, "upper": self.MOST}}
        ball = _in_box(self.radius, 0, self.MOST)
        return netdro.solve(
            {"problem": problem, "ambiguity": ball, "data": {"table": self.samples}, "network": network}
        )

    def affine_rule(self, is_full: bool) -> float:
        """In RSOME. For each sample, a product's leftover is affine in the distance moved, and in its demand or all."""
        import rsome
        from rsome import dro

        model = dro.Model(self.COUNT)
        demand, distance, ball = model.rvar(self.products), model.rvar(), model.ambiguity()
        orders, left = model.dvar(self.products), model.dvar(self.products)
        for index, sample in enumerate(self.samples):
            ball[index].suppset(demand >= 0, demand <= self.MOST, rsome.norm(demand - sample, 1) <= distance)
            left.adapt(index)
        for j in range(self.products):
            left[j].adapt(demand if is_full else demand[j])
        left.adapt(distance)
        ball.exptset(rsome.E(distance) <= self.radius)
        ball.probset(model.p == 1 / self.COUNT)
        model.minsup((self.cost - self.price) @ orders + rsome.E(self.price @ left), ball)
        model.st(left >= 0, left >= orders - demand, orders >= 0, orders <= self.MOST)
        model.solve(display=False)
        return model.get()


def _by_highs(cost: Any, constraints: list[Any]) -> float:
    """To netdro's default gap, which is also HiGHS's own."""
    return cp.Problem(cp.Minimize(cost), constraints).solve("HIGHS", canon_backend="SCIPY")


class AffineDepots:
    """The bundled example, with shipments and shortages that are one affine function of the demand.

    The rule is feasible within `reach` of every sample, and its cost is the worst within `radius`.
    """

    def __init__(self, samples: Array, radius: float, reach: float) -> None:
        depots, towns = example.FREIGHT.shape
        opened, stock = cp.Variable(depots, boolean=True), cp.Variable(depots, nonneg=True)
        shipped, short = cp.Variable((depots * towns, towns + 1)), cp.Variable((towns, towns + 1))
        unmet = np.eye(towns, towns + 1) - short - np.tile(np.eye(towns), depots) @ shipped
        overdrawn = np.eye(depots).repeat(towns, axis=1) @ shipped - cp.outer(stock, np.eye(towns + 1)[-1])
        self._breaches = cp.vstack([-shipped, -short, unmet, overdrawn])
        self._later = example.FREIGHT.reshape(1, -1) @ shipped + np.full((1, towns), example.SHORTAGE_COST) @ short
        self._now = example.RENT @ opened + example.STOCK_COST * stock.sum()
        constraints: list[Any] = [stock <= example.CAPACITY * opened]

        def highest(rules: Any, distance: float) -> Any:
            """For each sample and rule."""
            lower, upper = np.maximum(samples - distance, 0), np.minimum(samples + distance, 100)
            sizes = cp.Variable((rules.shape[0], towns))
            constraints.extend([sizes >= rules[:, :-1], sizes >= -rules[:, :-1]])
            return _at((lower + upper) / 2, rules) + (upper - lower) / 2 @ sizes.T

        cost, feasible = self._now + cp.mean(highest(self._later, radius)), highest(self._breaches, reach) <= 0
        self.objective = _by_highs(cost, [*constraints, feasible])
        self.opened = opened.value.round()
        self.stock = np.clip(stock.value, 0, example.CAPACITY * self.opened)

    def followed(self, samples: Array) -> tuple[float, float]:
        """The rule's mean cost, and the share of the samples at which it breaks a constraint."""
        is_broken = (_at(samples, self._breaches.value) > 1e-6).any(axis=1)
        return self._now.value + _at(samples, self._later.value).mean(), is_broken.mean()


def _at(samples: Array, rules: Any) -> Any:
    return np.column_stack([samples, np.ones(len(samples))]) @ rules.T


if __name__ == "__main__":
    count, agents = map(int, sys.argv[1:])
    result = Facilities(10, 30, count, 0).solve({"topology": "ring", "agents": agents})
    if 0 in netdro.hosted(agents):
        print(result.status, result.seconds)
