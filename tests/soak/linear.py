"""Random linear programs. Each is drawn well scaled, solved so by SciPy, and then put into awkward units."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from .columns import pick


@dataclass
class Case:
    config: dict
    rows: np.ndarray
    bounds: np.ndarray
    noise: dict
    status: str
    optimum: float
    size: float
    """Of the cost's terms."""


def draw(random):
    size, agents = int(random.integers(1, 6)), int(random.integers(1, 6))
    count = agents * int(random.integers(1, 9))
    whole = random.random() < 0.4  # Small whole numbers make parallel rows, ties and endless faces.
    rows = random.integers(-1, 2, (count, size)) * 1.0 if whole else random.normal(size=(count, size))
    bounds = random.integers(0, 3, count) * 1.0 if whole else random.uniform(0.5, 2, count)
    cost = -rows[0] if whole else random.normal(size=size)
    if count > 1 and random.random() < 0.15:
        rows[-1], bounds[-1] = -rows[0], -bounds[0] - 10 ** random.uniform(-3, 0)
    feasible = linprog(0 * cost, rows, bounds, bounds=(None, None)).status == 0
    found = linprog(cost, rows, bounds, bounds=(None, None))
    status = "infeasible" if not feasible else "unbounded" if found.status else "optimal"

    noise = {}
    if status == "optimal" and not whole and random.random() < 0.5:
        noise = {str(random.choice(["interval", "gaussian"])): {"A": random.choice([0, 0.02]), "b": 0.02}}
    awkward = {1.0: 4, 1e-7: 1, 1e-3: 1, 1e4: 1, 1e8: 1} if not noise else {1.0: 1}
    units, factors = (np.array([pick(random, awkward) for _ in range(length)]) for length in (size, count))
    origin = np.round(random.normal(size=size) * (0 if noise else pick(random, {0.0: 3, 1e3: 1})))
    optimum, terms = (found.fun or 0.0) + cost @ origin, np.abs(cost) @ (np.abs(origin) + 1)
    rows, bounds = rows / units * factors[:, None], (bounds + rows @ origin) * factors
    parts = [{"A": A, "b": b} for A, b in zip(np.split(rows, agents), np.split(bounds, agents), strict=True)]
    links = [{}, {"directed": True}, {"loss": 0.3, "delay": 2}][random.integers(3)]
    config = {
        "problem": {"kind": "robust_lp", "cost": cost / units, "constraints": parts, "uncertainty": noise or None},
        "network": {"topology": "ring", **links},
        "algorithm": {"name": "constraints_consensus"},
    }
    return Case(config, rows, bounds, noise, status, optimum, terms)


def faults(case, result):
    if result.status in ("optimal", "infeasible", "unbounded") and result.status != case.status:
        yield f"wrong status: {result.status}, and not {case.status}"
    if result.status != "optimal" or case.status != "optimal":
        return
    x, error = result.x, 1e-7 * case.size + 1e-15 * np.abs(case.config["problem"]["cost"]) @ np.abs(result.x)
    if not case.noise:
        if (case.rows @ x - case.bounds > 1e-9 * (np.abs(case.rows) @ np.abs(x) + np.abs(case.bounds))).any():
            yield "false bound: x breaks a row"
        if abs(result.objective - case.optimum) > error or abs(result.lower_bound - case.optimum) > error:
            yield f"false bound: {result.objective:.10g}, and not {case.optimum:.10g}"
        return
    ((kind, widths),), random = case.noise.items(), np.random.default_rng(0)
    shape = (4000, *np.add(case.rows.shape, (0, 1)))
    draws = random.uniform(-1, 1, shape) if kind == "interval" else random.normal(size=shape)
    share = (case.rows @ x - case.bounds + draws @ np.append(widths["A"] * x, widths["b"]) > 0).any(axis=1).mean()
    if share > result.guarantee["epsilon"]:
        yield f"false bound: x breaks a row with probability {share:g}"
