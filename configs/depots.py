"""Open depots and stock them now. Once the demand of six towns is known, ship what there is."""

import cvxpy as cp
import numpy as np

import netdro

# Quantities are pallets, and costs are per pallet.
RENT, CAPACITY = np.array([60, 45, 70, 50]), 150
STOCK_COST, SHORTAGE_COST = 2, 150
FREIGHT = np.array(
    [  # A row for each depot, and a column for each town
        [1, 2, 4, 6, 7, 9],
        [4, 1, 2, 5, 5, 7],
        [6, 5, 2, 1, 3, 4],
        [9, 7, 6, 3, 1, 1],
    ]
)


def depots() -> netdro.Problem:
    demand = netdro.Uncertain(6)  # One row of orders.csv
    opened = cp.Variable(4, boolean=True, name="opened")
    stock = cp.Variable(4, nonneg=True, name="stock")

    shipped = cp.Variable((4, 6), nonneg=True, name="shipped")
    short = cp.Variable(6, nonneg=True, name="short")
    later = netdro.recourse(
        cp.Minimize(cp.sum(cp.multiply(FREIGHT, shipped)) + SHORTAGE_COST * cp.sum(short)),
        [cp.sum(shipped, axis=0) + short >= demand, cp.sum(shipped, axis=1) <= stock],
        variables=[shipped, short],
    )

    now = RENT @ opened + STOCK_COST * cp.sum(stock)
    return netdro.Problem(cp.Minimize(now + netdro.mean(later)), [stock <= CAPACITY * opened])


def orders(seed: int, weeks: int) -> np.ndarray:
    """Synthetic demands, which are skewed and tend to rise together. orders.csv holds orders(0, 30)."""
    random = np.random.default_rng(seed)
    shocks = random.normal(0, 0.25, (weeks, 1)) + random.normal(0, 0.35, (weeks, 6))
    return np.minimum(np.array([24, 15, 30, 18, 21, 12]) * np.exp(shocks), 100).round()
