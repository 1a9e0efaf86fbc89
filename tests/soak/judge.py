"""What is wrong with the result of a Wasserstein problem, if anything.

The objective is refuted by a distribution that costs more. The lower bound is refuted by a decision that
costs less, which a cutting-plane search with the evaluator looks for.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

_EVALUATOR_ERROR = 1e-5
_RIVALS = 25
_EXTENDED = float(np.finfo(np.longdouble).eps / np.finfo(float).eps)
"""The evaluator's scores have this share of a float's rounding. Among extreme columns, a float's would hide a fault."""


def faults(case, result):
    if result.status in ("optimal", "infeasible", "unbounded") and result.status != case.status:
        yield f"wrong status: {result.status}, and not {case.status}"
    if result.x is None:
        return
    x, lower, upper, rows, bounds = result.x, *limits(case.decision, len(result.x))
    if not feasible(x, lower, upper, rows, bounds) or (case.decision.get("integer") and (x % 1).any()):
        yield "false bound: x breaks its constraints"
    risk, noise = case.risk(x)[0], rounding(case, x)
    cost = risk if case.cost is None else case.cost @ x
    if case.cost is not None and risk > noise:
        yield f"false bound: the constraint's risk is {risk:g}"
    if result.objective is not None and cost > result.objective + 1e-9 * abs(cost) + noise * (case.cost is None):
        yield f"false bound: the objective is {result.objective:.10g}, but x costs {cost:.10g}"
    if result.lower_bound is None or result.objective is None:
        return
    gap = result.objective - result.lower_bound
    allowed = [1e-4 * abs(result.objective) + 0.01 * ("variant" in case.config["algorithm"])]
    allowed += [1e4 * (noise + resolution(case))] * any("rounding level" in note for note in result.notes)
    if gap < 0 or (result.status == "optimal" and gap > max(allowed)):
        yield f"wrong status: {result.status} with a gap of {gap:g} at {result.objective:g}"
    for start in [x] if case.witness is None else [x, np.clip(case.witness, lower, upper)]:
        if feasible(start, lower, upper, rows, bounds):
            yield from _refutation(case, best_rival(case, start), result.lower_bound)


def _refutation(case, rival, lower_bound):
    # The search can steer the rival into a gap of its own grid, so a finer one must agree.
    for points in (128, 2048):
        # Without the wall the evaluator is exact, for a worst case that is no lower.
        risk = replace(case.risk, row=None)(rival, points=points)[0]
        cost = risk if case.cost is None else case.cost @ rival if risk <= 0 else np.inf
        noise = rounding(case, rival) * (case.cost is None) * (1 if case.witness is None else _EXTENDED)
        if cost >= lower_bound - _EVALUATOR_ERROR * abs(cost) - noise:
            return
    yield f"false bound: the lower bound is {lower_bound:.10g}, but {rival} costs {cost:.10g}"


def rounding(case, x):
    """What one bit of the data or of x can change the risk by."""
    risk, error = case.risk, 1e-15 * case.risk.terms(x)
    steepest = 2 * np.sqrt(abs(risk(x, 0)[0])) + error if risk.link == "square" else risk.factor
    return error * steepest


def resolution(case):
    """The last bit of the cost of a decision that is one step off."""
    if case.cost is not None:
        return 1e-16 * np.abs(case.cost @ case.steps).sum()
    sample = np.append(case.risk.samples[0], 1)
    spread = np.abs(case.risk.pieces[0, :, :-1] @ sample @ case.steps).max()
    return 1e-16 * case.risk.factor * spread ** (2 if case.risk.link == "square" else 1)


def limits(decision, size):
    lower, upper = (
        np.broadcast_to(decision.get(key, end), size) for key, end in (("lower", -np.inf), ("upper", np.inf))
    )
    rows, bounds = np.reshape(decision.get("A", []), (-1, size)), np.array(decision.get("b", []))
    if "sum" in decision:
        rows, bounds = (
            np.vstack([rows, np.ones(size), -np.ones(size)]),
            np.append(bounds, [decision["sum"], -decision["sum"]]),
        )
    return lower, upper, rows, bounds


def feasible(x, lower, upper, rows, bounds):
    return ((lower <= x) & (x <= upper)).all() and (rows @ x - bounds <= 1e-11 * np.abs(rows) @ np.abs(x)).all()


def best_rival(case, x):
    """Kelley's method in a trust region, from x."""
    lower, upper, rows, bounds = limits(case.decision, len(x))
    walls, ends = np.vstack([rows, np.eye(len(x)), -np.eye(len(x))]), np.concatenate([bounds, upper, -lower])
    walls, ends = walls[np.isfinite(ends)], ends[np.isfinite(ends)]
    value, slope = case.risk(x, 0)
    cuts, best, least, reach = [(x, value, slope)], x, value if case.cost is None else case.cost @ x, 0.3
    for _ in range(_RIVALS):
        slopes = np.array([slope for _, _, slope in cuts]) @ case.steps
        heights = np.array([value + slope @ (best - at) for at, value, slope in cuts])
        unit = abs(least) + 1e-6 * np.abs(slopes).max() or 1.0
        if case.cost is None:
            matrix, right, aim = np.column_stack([slopes / unit, -np.ones(len(cuts))]), (least - heights) / unit, 0 * x
        else:
            matrix, right, aim = np.pad(slopes, ((0, 0), (0, 1))), -heights - 1e-5 * reach, case.cost @ case.steps
        matrix = np.vstack([matrix, np.pad(walls @ case.steps, ((0, 0), (0, 1)))])
        right, sizes = np.append(right, ends - walls @ best), np.abs(matrix).max(axis=1) + 1e-300
        box = [(-reach, reach)] * len(x) + [(None, None) if case.cost is None else (0, 0)]
        found = linprog(np.append(aim, 1), matrix / sizes[:, None], np.minimum(right, 1e9 * sizes) / sizes, bounds=box)
        if found.status:
            break
        trial = np.clip(best + case.steps @ found.x[:-1], lower, upper)
        trial = np.round(trial) if case.decision.get("integer") else trial
        cuts.append((trial, *case.risk(trial, 0)))
        cost = cuts[-1][1] if case.cost is None else case.cost @ trial if cuts[-1][1] <= 0 else np.inf
        better = cost < least and feasible(trial, lower, upper, rows, bounds)
        best, least, reach = (trial, cost, 2 * reach) if better else (best, least, 0.75 * reach)
    return best
