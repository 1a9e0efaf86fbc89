"""Schedule three plants on a grid of five buses, with reserves for the forecast errors of two wind farms."""

import cvxpy as cp
import numpy as np

import netdro

# Power is in MW, and prices are per MWh.
DEMAND = np.array([0, 90, 110, 140, 60])
PLANT_BUS, CAPACITY, PRICE = [0, 2, 3], np.array([260, 140, 120]), np.array([18, 32, 45])
FARM_BUS, FORECAST = [1, 4], np.array([50, 40])
LINE_FROM, LINE_TO = [0, 0, 1, 1, 2, 3], [1, 4, 2, 4, 3, 4]
REACTANCE = np.array([0.06, 0.08, 0.10, 0.12, 0.09, 0.07])
RATING = np.array([150, 120, 70, 60, 80, 110])


def flows_per_injection() -> np.ndarray:
    """The flow on each line for a unit of power that enters at each bus, in the DC approximation."""
    incidence = np.eye(len(DEMAND))[LINE_FROM] - np.eye(len(DEMAND))[LINE_TO]
    susceptances = incidence / REACTANCE[:, None]
    return susceptances @ np.linalg.pinv(incidence.T @ susceptances)


def dispatch() -> netdro.Problem:
    error = netdro.Uncertain(len(FARM_BUS))  # One row of wind.csv
    power, share, reserve = (cp.Variable(len(PLANT_BUS), nonneg=True, name=n) for n in ("power", "share", "reserve"))

    response = -share * cp.sum(error)  # Each plant makes up its share of the total error.
    factors = flows_per_injection()
    flow = factors[:, PLANT_BUS] @ (power + response) + factors[:, FARM_BUS] @ (FORECAST + error) - factors @ DEMAND

    constraints = [
        cp.sum(power) + FORECAST.sum() == DEMAND.sum(),
        cp.sum(share) == 1,
        reserve <= power,
        power + reserve <= CAPACITY,
        netdro.cvar(cp.max(cp.abs(response) - reserve), 0.05) <= 0,  # All reserves suffice, with probability 95%.
        netdro.cvar(cp.abs(flow), 0.05) <= RATING,  # Each line holds, with probability 95%.
    ]
    return netdro.Problem(cp.Minimize(PRICE @ power + 0.3 * PRICE @ reserve), constraints)
