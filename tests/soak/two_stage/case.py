"""A two-stage problem as plain arrays, drawn from a seed, and the same written with netdro in other units."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import netdro


class Stage(NamedTuple):
    """min c @ y  with  W y >= h,  or = h in the equations,  and  h_k = (sample, 1) @ M[k] @ (x, 1)."""

    c: np.ndarray
    W: np.ndarray
    M: np.ndarray
    is_equation: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_maxima: bool = False
    """If so, W is two rows of one for each variable, and it is written with cp.maximum."""


class Term(NamedTuple):
    """The worst mean or CVaR of  (sample, 1) @ rest @ (x, 1) + the stage.  Without a limit it is added to the cost."""

    stage: Stage
    rest: np.ndarray
    tail: float
    limit: float | None


@dataclass
class Case:
    cost: np.ndarray
    curvature: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: int
    """So many of the first entries of x are whole."""
    rows: np.ndarray
    """rows @ (x, 1) <= 0."""
    max_norm: float
    terms: list[Term]
    samples: np.ndarray
    radius: float
    order: float
    norm: float
    support: tuple[np.ndarray, np.ndarray]
    agents: int
    units: tuple[np.ndarray, float, float]
    """Of x, of the samples and of the cost."""
    seed: int

    @property
    def is_exact(self):
        return not self.radius or self.norm == self.order != 2

    def solve(self, **algorithm):
        """The result, and its decision in the units of the arrays."""
        of_x, of_samples, of_cost = self.units
        whole, rest = self.integer, len(self.cost) - self.integer
        parts = [cp.Variable(whole, integer=True)] * bool(whole) + [cp.Variable(rest)] * bool(rest)
        x, sample = cp.hstack(parts) / of_x, netdro.Uncertain(self.samples.shape[1])
        cost, constraints = self.cost @ x, self.first_stage(x)
        if self.curvature.any():
            cost += self.curvature @ cp.square(x)
        for term in self.terms:
            plain = sample / of_samples
            value = of_cost * (_form(term.rest, plain, x) + self._written(term.stage, plain, x))
            risk = (netdro.mean(value) if term.tail == 1 else netdro.cvar(value, term.tail)) / of_cost
            if term.limit is None:
                cost += risk
            else:
                constraints.append(risk <= term.limit)
        support = {"lower": self.support[0] * of_samples, "upper": self.support[1] * of_samples}
        result = netdro.Problem(cp.Minimize(of_cost * cost), constraints).solve(
            data=self.samples * of_samples,
            ambiguity={"radius": self.radius * of_samples, "order": self.order, "norm": self.norm, "support": support},
            network={"topology": "ring", "agents": self.agents} if self.agents > 1 else None,
            algorithm={"name": "benders", **algorithm},
        )
        return result, x.value

    def first_stage(self, x):
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        constraints = [x[has_lower] >= self.lower[has_lower]] if has_lower.any() else []
        constraints += [x[has_upper] <= self.upper[has_upper]] if has_upper.any() else []
        constraints += [self.rows[:, :-1] @ x + self.rows[:, -1] <= 0] if len(self.rows) else []
        return constraints + [cp.norm(x) <= self.max_norm] * bool(np.isfinite(self.max_norm))

    def _written(self, stage, sample, x):
        h = cp.hstack([_form(M, sample, x) for M in stage.M])
        if stage.is_maxima:
            return stage.c @ cp.maximum(h[::2], h[1::2])
        random = np.random.default_rng(self.seed)
        spread = 3 * (self.units[2] != 1)
        of_y, of_rows = (10.0 ** random.uniform(-spread, spread, size) for size in stage.W.shape[::-1])
        variable = cp.Variable(len(stage.c))
        y = variable / of_y
        slack = cp.multiply(of_rows, stage.W @ y - h)
        has_lower, has_upper = np.isfinite(stage.lower), np.isfinite(stage.upper)
        rows = [(stage.is_equation, slack), (~stage.is_equation, slack)]
        rows += [(has_lower, y - np.nan_to_num(stage.lower)), (has_upper, np.nan_to_num(stage.upper, posinf=0) - y)]
        constraints = [each[kept] >= 0 if k else each[kept] == 0 for k, (kept, each) in enumerate(rows) if kept.any()]
        if self.seed % 2:
            return -netdro.recourse(cp.Maximize(-stage.c @ y), constraints, variables=[variable])
        return netdro.recourse(cp.Minimize(stage.c @ y), constraints, variables=[variable])


def _form(M, sample, x):
    on_one = M[-1, :-1] @ x + M[-1, -1]
    return on_one + sample @ (M[:-1, :-1] @ x + M[:-1, -1] if M[:-1, :-1].any() else M[:-1, -1])


def case_of(seed):
    random = np.random.default_rng(seed)
    size, columns, count = random.integers(1, 5), random.integers(1, 4), random.integers(3, 10)
    samples = random.uniform(1, 4, (count, columns)).round(random.choice([0, 3]))
    sides = random.choice(["box", "box", "box", "hull", "above", "none"])
    lower = samples.min(axis=0) if sides == "hull" else np.full(columns, -np.inf if sides == "none" else 0.0)
    upper = {"hull": samples.max(axis=0), "box": np.full(columns, 5.0)}.get(sides, np.full(columns, np.inf))
    balls = [(1, 1)] * 6 + [(np.inf, np.inf)] * 3 + [(1, 2), (2, 2), (np.inf, 2), (1, np.inf), (np.inf, 1), (2, 1)]
    order, norm = balls[random.integers(len(balls))]

    terms = []
    for index in range(random.choice([1, 1, 2])):
        rest = _forms(random, 1, columns, size)[0] * (random.random() < 0.4)
        stage = random.choice([_general, _general, _transport, _maxima])(random, columns, size)
        has_limit = random.random() < (0.7 if index else 0.15)
        terms.append(Term(stage, rest, random.choice([1, 1, 0.5, 0.15]), random.uniform(0, 40) if has_limit else None))
    is_open, has_units = random.random() < 0.2, random.random() < 0.4
    integer = random.integers(0, size + 1) * (random.random() < 0.5)
    is_curved = integer <= 2 and not is_open and random.random() < 0.25
    of_x = np.where(np.arange(size) < integer, 1.0, 10.0 ** random.uniform(-3, 3, size))
    return Case(
        cost=random.normal(0.5, 1.5, size).round(2),
        curvature=random.uniform(0, 1, size) * (is_curved and random.random() < 0.7),
        lower=np.where(is_open & (random.random(size) < 0.3), -np.inf, 0.0),
        upper=np.where(is_open, np.inf, random.choice([1.0, 4, 6], size)),
        integer=int(integer),
        rows=np.append(random.uniform(0, 1, size), -random.uniform(1, 8))[None][: random.integers(2)],
        max_norm=random.uniform(2, 6) if is_curved and random.random() < 0.5 else np.inf,
        terms=terms,
        samples=samples,
        radius=random.choice([0, 0.05, 0.3, 1, 3], p=[0.1, 0.2, 0.35, 0.25, 0.1]),
        order=order,
        norm=norm,
        support=(lower, upper),
        agents=int(random.integers(1, 4)),
        units=(of_x, *10.0 ** random.uniform(-4, 4, 2)) if has_units else (np.ones(size), 1.0, 1.0),
        seed=seed,
    )


def _sparse(random, shape, share):
    return random.normal(0, 1, shape).round(random.choice([0, 2])) * (random.random(shape) < share)


def _forms(random, count, columns, size):
    M = _sparse(random, (count, columns + 1, size + 1), 0.6)
    M[:, :-1, :-1] *= 0.3 * (random.random() < 0.35)
    M[0, 0, -1] += not M[:, :-1].any()
    return M


def _general(random, columns, size):
    """Its cost makes some duals feasible, so it is bounded. Rows that have no slack may be infeasible."""
    rows, count = random.integers(1, 5), random.integers(1, 5)
    W, is_equation = _sparse(random, (rows, count), 0.7), random.random(rows) < 0.2
    duals = random.uniform(0, 2, rows) - is_equation
    lower = np.where(random.random(count) < 0.8, random.choice([0, 0, 0, -2]), -np.inf)
    upper = np.where(random.random(count) < 0.25, random.uniform(1, 8, count), np.inf)
    c = duals @ W + random.uniform(0, 2, count) * np.isfinite(lower) - random.uniform(0, 3, count) * np.isfinite(upper)
    has_slack = random.random(rows) < random.choice([1, 1, 0.5])
    slacks = np.hstack([np.eye(rows)[:, has_slack], -np.eye(rows)[:, has_slack & is_equation]])
    extra = slacks.shape[1]
    c, W = np.append(c, random.uniform(2, 9, extra)), np.hstack([W, slacks])
    bounds = np.append(lower, np.zeros(extra)), np.append(upper, np.full(extra, np.inf))
    return Stage(c, W, _forms(random, rows, columns, size), is_equation, *bounds)


def _transport(random, columns, size):
    """From a stock at each of the sites to each column's demand, which must be met or may be missed at a price."""
    demands, stocks = np.kron(np.ones(size), np.eye(columns)), np.kron(np.eye(size), np.ones(columns))
    W, c = np.vstack([demands, -stocks]), random.integers(1, 6, size * columns).astype(float)
    M = np.zeros((columns + size, columns + 1, size + 1))
    M[np.arange(columns), np.arange(columns), -1] = 1
    M[columns + np.arange(size), -1, np.arange(size)] = -random.choice([1, 3, 8])
    if random.random() < 0.5:
        W, c = np.hstack([W, np.eye(len(W), columns)]), np.append(c, np.full(columns, 10.0))
    is_equation = (np.arange(len(W)) < columns) & (random.random() < 0.3)
    return Stage(c, W, M, is_equation, np.zeros(len(c)), np.full(len(c), np.inf))


def _maxima(random, columns, size):
    count = random.choice([2, 7, 11])
    M = _forms(random, 2 * count, columns, size)
    if random.random() < 0.5:  # Each has one column.
        M[:, :-1] *= np.eye(columns)[np.arange(2 * count) // 2 % columns, :, None]
        M[0, 0, -1] += not M[:, :-1].any()
    free = np.full(count, np.inf)
    W = np.eye(count).repeat(2, axis=0)
    return Stage(random.uniform(0.2, 1, count), W, M, np.zeros(2 * count, dtype=bool), -free, free, is_maxima=True)
