"""Invest for the highest mean return, with a cap on the loss in the worst tenth of the months."""

import cvxpy as cp

import netdro

ASSETS = ["bills", "bonds", "property", "shares", "ventures"]


def portfolio() -> netdro.Problem:
    returns = netdro.Uncertain(len(ASSETS))  # One row of returns.csv
    weights = cp.Variable(len(ASSETS), nonneg=True, name="weights")
    loss = -returns @ weights
    constraints = [cp.sum(weights) == 1, weights <= 0.4, netdro.cvar(loss, 0.1) <= 0.03]
    return netdro.Problem(cp.Minimize(netdro.mean(loss)), constraints)
