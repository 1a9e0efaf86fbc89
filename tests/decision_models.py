"""A dispatch and a portfolio. Each is written twice: with netdro's four names, and as the pooled dual in plain CVXPY.

An instance is for one of the two, so that neither can pass with values that the other left in its variables.
"""

import cvxpy as cp
import numpy as np
from soak.models.form import Ball
from soak.models.reference import worst_case

import netdro


def ball_of(samples, radius, order=1, norm=2, support="hull", weights=None):
    """The reference's ball, from the keys of `ambiguity`."""
    margin = {"hull": 0.0, "none": np.inf}[support]
    lower, upper = samples.min(axis=0) - margin, samples.max(axis=0) + margin
    masses = np.ones(len(samples)) if weights is None else weights
    return Ball(samples, masses / masses.sum(), radius, order, norm, lower, upper, np.empty((0, len(lower) + 1)))


class Dispatch:
    """Four plants and three wind farms, on a ring of eight buses with two chords. Some of the lines are congested.

    The scheduled flows follow from the voltage angles, so the dual values of `balance` are the buses' prices of power.
    Each plant makes up a share of the farms' total forecast error, within the reserve that it holds.
    """

    TAIL = 0.1
    PLANTS, FARMS = np.eye(8)[:, [0, 2, 5, 7]], np.eye(8)[:, [1, 4, 6]]
    CAPACITY, PRICE = np.array([220, 150, 130, 90]), np.array([14, 23, 31, 47])
    CURVATURE, RESERVE_PRICE = np.array([0.03, 0.05, 0.02, 0.08]), np.array([6.5, 4, 5.5, 3])
    FORECAST = np.array([35, 30, 25])
    INCIDENCE = np.eye(8)[[*range(8), 0, 2]] - np.eye(8)[[*range(1, 8), 0, 4, 6]]
    SUSCEPTANCE = np.array([11, 8, 14, 9, 12, 7, 10, 13, 6, 5])
    RATING = np.array([70, 60, 85, 60, 60, 55, 60, 75, 60, 45])

    def __init__(self, joint=True, quadratic=False):
        self._joint = joint
        self.demand = cp.Parameter(8, name="demand", value=[20, 65, 30, 95, 70, 40, 75, 45])
        self.power = cp.Variable(4, nonneg=True, name="power")
        self._share = cp.Variable(4, nonneg=True, name="share")
        self._reserve = cp.Variable(4, nonneg=True, name="reserve")
        angle = cp.Variable(8, name="angle")

        lines = self.SUSCEPTANCE[:, None] * self.INCIDENCE
        self._flow = lines @ angle
        self._flow_per_injection = lines @ np.linalg.pinv(self.INCIDENCE.T @ lines)
        supply = self.PLANTS @ self.power + self.FARMS @ self.FORECAST
        self.balance = self.demand + self.INCIDENCE.T @ self._flow == supply
        self.constraints = [
            self.balance,
            angle[0] == 0,
            cp.sum(self._share) == 1,
            self._reserve <= self.power,
            self.power + self._reserve <= self.CAPACITY,
        ]
        self._cost = self.PRICE @ self.power + self.RESERVE_PRICE @ self._reserve
        if quadratic:
            self._cost += self.CURVATURE @ cp.square(self.power)

    @staticmethod
    def samples(count=30, seed=0):
        random = np.random.default_rng(seed)
        return random.normal(0, 3, (count, 1)) + random.laplace(0, [3, 2.5, 2], (count, 3))

    def problem(self):
        error = netdro.Uncertain(3)
        response = -self._share * cp.sum(error)
        flow = self._flow + self._flow_per_injection @ (self.FARMS @ error + self.PLANTS @ response)
        excess = cp.hstack([cp.abs(response) - self._reserve, cp.abs(flow) - self.RATING])
        self.security = netdro.cvar(cp.max(excess) if self._joint else excess, self.TAIL) <= 0
        return netdro.Problem(cp.Minimize(self._cost), [*self.constraints, self.security])

    def pooled(self, ball):
        responses = -cp.outer(self._share, np.ones(3))
        slopes = cp.vstack([responses, self._flow_per_injection @ (self.FARMS + self.PLANTS @ responses)])
        centres, limits = cp.hstack([np.zeros(4), self._flow]), cp.hstack([self._reserve, self.RATING])
        risks, constraints = [], []
        for rows in [np.s_[:]] if self._joint else [np.s_[k : k + 1] for k in range(limits.size)]:
            offsets = cp.hstack([centres[rows] - limits[rows], -centres[rows] - limits[rows]])
            risk, own = worst_case(cp.vstack([slopes[rows], -slopes[rows]]), offsets, self.TAIL, ball)
            risks.append(risk)
            constraints += own
        self.security = cp.hstack(risks) <= 0
        return cp.Problem(cp.Minimize(self._cost), [*self.constraints, self.security, *constraints])


class Portfolio:
    """The best worst-case mean return of six assets, less a fee on trades, with caps on the CVaR and the 2-norm."""

    TAIL, FEE = 0.2, 0.002

    def __init__(self):
        self.weights = cp.Variable(6, nonneg=True, name="weights")
        self.held = cp.Parameter(6, name="held", value=np.full(6, 1 / 6))
        self.cap = cp.Parameter(name="cap", value=0.017)
        self.constraints = [cp.sum(self.weights) == 1, cp.norm(self.weights) <= 0.5]
        self._fees = self.FEE * cp.norm1(self.weights - self.held)

    @staticmethod
    def samples(count=40, seed=0):
        random, risk = np.random.default_rng(seed), np.linspace(0.1, 1, 6)
        return 0.04 * risk + risk * (random.normal(0, 0.04, (count, 1)) + 0.05 * random.standard_t(5, (count, 6)))

    def problem(self):
        loss = -netdro.Uncertain(6) @ self.weights
        self.security = netdro.cvar(loss, self.TAIL) <= self.cap
        return netdro.Problem(cp.Maximize(-netdro.mean(loss) - self._fees), [*self.constraints, self.security])

    def pooled(self, ball):
        (mean, of_mean), (tail, of_tail) = (
            worst_case(-self.weights[None], np.zeros(1), share, ball) for share in (1, self.TAIL)
        )
        return self._with_risks(mean, tail, of_mean + of_tail)

    def closed_form(self, samples, radius, order, dual_norm):
        """With no support, a linear loss's worst case is its sample value plus  radius * |w| / tail^(1 / order)."""
        losses, margin = -samples @ self.weights, radius * cp.norm(self.weights, dual_norm)
        tail = cp.sum_largest(losses, count := round(self.TAIL * len(samples))) / count
        return self._with_risks(cp.mean(losses) + margin, tail + margin / self.TAIL ** (1 / order), [])

    def _with_risks(self, mean, tail, constraints):
        self.security = tail <= self.cap
        return cp.Problem(cp.Maximize(-mean - self._fees), [*self.constraints, self.security, *constraints])
