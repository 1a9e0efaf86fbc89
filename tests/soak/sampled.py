"""Random Wasserstein problems: a config, and the same problem written out for the judge."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from . import columns
from .columns import deviations, pick
from .evaluator import Risk

REGRESSIONS, CLASSIFIERS = ("squared", "absolute", "huber", "pinball"), ("logistic", "hinge")
LOSSES = {
    "squared": 4,
    "absolute": 3,
    "huber": 2,
    "pinball": 2,
    "logistic": 3,
    "hinge": 2,
    "portfolio": 2,
    "newsvendor": 1,
    "max_affine": 4,
}
_TAME = {"plain": 6, "skewed": 1, "count": 1, "year": 1}
_LINKS = {"squared": "square", "huber": "huber", "logistic": "softplus"}


@dataclass
class Case:
    config: dict
    risk: Risk
    steps: np.ndarray
    """Its columns are steps in x of about the same effect."""
    decision: dict
    cost: np.ndarray | None = None
    """If given, the risk is a constraint."""
    status: str = "optimal"
    witness: np.ndarray | None = None
    """A decision that is known to be good, from which the judge looks for a better one too."""


@dataclass
class _Model:
    loss: dict
    table: np.ndarray
    pieces: np.ndarray
    steps: np.ndarray
    typical: np.ndarray
    """A decision of the right size."""
    factor: float = 1.0
    witness: np.ndarray | None = None


def draw(random, uneven=False, extreme=False):
    """With `uneven`, the samples may have weights, the columns scales, and the labels a cost.

    With `extreme`, the table has far entries or nearly equal columns.
    """
    name, rows = pick(random, LOSSES), int(pick(random, {4: 1, 8: 2, 15: 4, 30: 4, 60: 2, 200: 1}))
    wide = rows <= 8 and name != "newsvendor" and random.random() < 0.4
    width = rows + int(random.integers(4)) if wide else int(random.integers(1, 4 if name == "newsvendor" else 6))
    table, kinds = columns.table(random, rows, width, _TAME if extreme else columns.KINDS)
    make = _linear if name in REGRESSIONS + CLASSIFIERS else {"max_affine": _max_affine}.get(name, _market)
    model = _extreme(random, name, table, make) if extreme else make(random, name, table)
    kinds = ["plain"] * width if extreme else kinds
    agents = int(random.integers(1, min(rows, 5) + 1))
    method = pick(
        random, {"admm": 9, "exchange": 4, "central_cutting_surface": 2, "reformulation": 3, "cutting_plane": 2}
    )
    method = "exchange" if method == "reformulation" and name in _LINKS else method
    case = _with_ball(random, name, model, kinds, method, agents)
    case.risk = replace(case.risk, reach=1e22) if extreme else case.risk
    if uneven:
        _make_uneven(random, name, model.table, case)
    _add_decision(random, name, model, case)
    _add_rare_settings(random, name, case)
    case.config["problem"]["decision"], case.witness = case.decision, model.witness
    return case


def _extreme(random, name, table, make):
    """The model of a tame table, with the extreme one in its place. The judge's steps stay those of the tame one."""
    given, tame, back = columns.made_extreme(random, table)
    model, width = make(random, name, tame), table.shape[1]
    if name not in REGRESSIONS + CLASSIFIERS:
        changed = np.where(given != table, given, model.table)
        return replace(model, table=np.abs(changed) if name == "newsvendor" else changed)
    target, design = model.table[:, -1].copy(), np.column_stack([tame, np.ones(len(tame))])
    fit = model.steps @ np.linalg.lstsq(design @ model.steps, target)[0]
    witness, far = back @ fit * (3 if name in CLASSIFIERS else 1), (given != tame).any(axis=1)
    if (back == np.eye(width + 1)).all() and random.random() < 0.7:  # The far rows agree with the others.
        predicted = given[far] @ witness[:-1] + witness[-1]
        target[far] = np.where(predicted > 0, 1.0, -1.0) if name in CLASSIFIERS else predicted
        target = target if np.ptp(target) else model.table[:, -1]
    pieces = model.pieces.copy()
    if name in CLASSIFIERS:
        pieces[:, 0, :-1] *= (target * model.table[:, -1])[:, None, None]
    table = np.column_stack([given, target])
    return _Model(model.loss, table, pieces, back @ model.steps, witness, model.factor, witness)


def _linear(random, name, features):
    (rows, width), latent = features.shape, columns.standardised(features)
    signal = latent @ random.normal(size=width)
    signal = signal + pick(random, {1.0: 8, 0.1: 3, 1e-4: 1, 0.0: 1}) * random.normal(size=rows)
    over = np.zeros((width + 2, width + 2))
    over[np.arange(width), np.arange(width)] = over[width, -1] = -1
    loss, unit, factor, level = {"name": name}, 1.0, 1.0, 0.0
    if name in CLASSIFIERS:
        target = np.where(signal > np.quantile(signal, random.choice([0.5, 0.5, 0.85])), 1.0, -1.0)
        target[np.argsort(signal)[[0, -1]]] = -1, 1
        pieces = target[:, None, None, None] * over
        if name == "hinge":
            pieces[..., -1, -1] = 1
            pieces = np.concatenate([pieces, 0 * pieces], axis=1)
    else:
        unit, level = pick(random, {(1.0, 0.0): 6, (1e-9, 0.0): 1, (1e6, 5e6): 1, (1.0, 1e9): 1, (0.01, 20.0): 1})
        target, over[-1, width] = level + unit * signal, 1
        pieces = np.array([over, -over])
        if name == "pinball":
            loss["quantile"] = quantile = float(random.choice([0.05, 0.5, 0.9]))
            pieces *= np.array([quantile, 1 - quantile])[:, None, None]
        if name == "huber":  # A power of two, so that dividing by it is exact.
            loss["delta"] = delta = 2.0 ** np.round(np.log2(unit) + random.uniform(-4, 2))
            pieces, factor = pieces / delta, delta**2
    sizes, axes = np.linalg.eigh(latent.T @ latent / rows)
    scales = np.where(deviations(features) > 0, deviations(features), np.inf)
    steps = np.eye(width + 1)
    steps[:-1, :-1] = axes / np.sqrt(np.where(sizes > 1e-11, sizes, 1.0)) / scales[:, None]
    steps[-1, :-1] = -features.mean(axis=0) @ steps[:-1, :-1]
    weights = unit * random.normal(size=width) / scales
    typical = np.append(weights, level - features.mean(axis=0) @ weights)
    return _Model(loss, np.column_stack([features, target]), pieces, unit * steps, typical, factor)


def _market(random, name, table):
    width, money = table.shape[1], pick(random, {1.0: 3, 1e3: 1, 1e7: 1})
    if name == "portfolio":
        table = table if random.random() < 0.3 else 0.02 * columns.standardised(table) + random.normal(0, 0.01, width)
        return _Model(
            {"name": name},
            table,
            -np.diag([1.0] * width + [0])[None],
            money * np.eye(width),
            np.full(width, money / width),
        )
    table, cost = np.abs(table), money * random.uniform(0.5, 2, width)
    price, pieces = cost * random.uniform(1.1, 4, width), np.zeros((2**width, width + 1, width + 1))
    for piece, unsold in zip(pieces, map(np.array, product([0, 1], repeat=width)), strict=True):
        piece[:-1, -1], piece[-1, :-1] = cost - price * (1 - unsold), -price * unsold
    steps = np.diag(deviations(table) + 1e-3 * table.mean(axis=0) + 1e-12)
    return _Model({"name": name, "cost": cost, "price": price}, table, pieces, steps, table.mean(axis=0))


def _max_affine(random, name, table):
    """Each piece is moderate for decisions near the origin, and negative there."""
    size, count, width = int(random.integers(1, 6)), int(random.integers(1, 4)), table.shape[1]
    scales = np.where(
        deviations(table) > 0, np.maximum(deviations(table), 1e-5 * np.abs(table).max(axis=0)), np.abs(table[0]) + 1
    )
    money = np.array([pick(random, {1.0: 5, 1e-4: 1, 1e3: 1, 1e7: 1}) for _ in range(size)])
    pieces = random.normal(size=(count, size + 1, width + 1))
    pieces[..., :-1] /= scales * np.sqrt(width)
    pieces[..., -1] -= pieces[..., :-1] @ table.mean(axis=0)
    pieces[:, :-1] /= money[:, None]
    pieces[:, -1, -1] -= random.uniform(0, 6)
    return _Model({"name": name}, table, pieces, np.diag(money), money * random.normal(size=size))


def _with_ball(random, name, model, kinds, method, agents):
    table, labelled, direct = model.table, name in CLASSIFIERS, method in ("reformulation", "cutting_plane")
    moving = table[:, :-1] if labelled else table
    spread, standardize = deviations(moving), random.random() < 0.6
    units = np.where(standardize & (spread > 0), spread, 1.0)
    scale = 1.0 if standardize or not spread.any() else np.quantile(spread[spread > 0], random.choice([0, 0.5]))
    radius = scale * pick(random, {0.0: 3, 1e-6: 1, 10 ** random.uniform(-3, 0): 15, 20.0: 1})
    order, norm = pick(random, {1: 3, 2: 2, np.inf: 1}), pick(random, {1: 1, 2: 2, np.inf: 1})
    support = pick(random, {"hull": 5, "none": 3, "box": 2, "half": 1, "polytope": 1, "label_hull": 2 * labelled})
    if name == "squared" and support in ("none", "half"):
        support, order = "none", max(order, 2)
    ball = {"radius": radius, "order": order, "norm": norm, "support": support}
    lower, upper, row = moving.min(axis=0), moving.max(axis=0), None
    if support == "label_hull":
        lower, upper = (
            np.array([end(moving[table[:, -1] == own], axis=0) for own in table[:, -1]]) for end in (np.min, np.max)
        )
    elif support != "hull":
        pad = (upper - lower) * random.choice([0.0, 0.3, 10.0])
        lower, upper = (
            lower - (np.inf if support == "none" else pad),
            upper + (np.inf if support in ("none", "half") else pad),
        )
        ball["support"] = "none" if support == "none" else {"lower": lower, "upper": upper}
    if support == "polytope" and (spread > 0).sum() > 1:
        wall = random.normal(size=len(spread)) / np.where(spread > 0, spread, np.inf)
        row = np.append(wall, [0.0] * labelled), (moving @ wall).max() + random.uniform(0.01, 1)
        ball["support"] |= {"A": [wall], "b": [row[1]]}
    whole = [j for j, kind in enumerate(kinds) if kind in ("count", "rare") and not (moving[:, j] % 1).any()][:2]
    ball["integer"] = whole = whole if support == "hull" and not direct and len(table) <= 60 else []
    samples, masses, pieces = table, np.full(len(table), 1 / len(table)), model.pieces
    if not (labelled or whole) and random.random() < 0.06:
        ball["clusters"], parts = 1, np.array_split(table, agents if method == "admm" else 1)
        samples = np.array([part[0] + (part - part[0]).mean(axis=0) for part in parts])
        masses = np.array([len(part) / len(table) for part in parts])
    if labelled:
        lower, upper = (np.column_stack([np.broadcast_to(end, moving.shape), table[:, -1]]) for end in (lower, upper))
        units = np.append(units, 1.0)
    tail = pick(random, {1.0: 6, 0.5: 1, 0.2: 1, 0.05: 1})
    config = {
        "problem": {"loss": model.loss, "risk": {"cvar": tail}},
        "ambiguity": ball,
        "data": {
            "table": table,
            "target": -1 if name in REGRESSIONS + CLASSIFIERS else None,
            "standardize": standardize,
        },
        "network": {"topology": str(random.choice(["ring", "path", "star", "complete"])), "agents": agents},
        "algorithm": {"name": method},
    }
    pieces, link = np.broadcast_to(pieces, (len(samples), *pieces.shape[-3:])), _LINKS.get(name, "linear")
    spans = (np.broadcast_to(end, samples.shape) for end in (lower, upper))
    risk = Risk(
        pieces, link, model.factor, samples, masses, tail, radius, order, norm, units, *spans, tuple(whole), row
    )
    return Case(config, risk, model.steps, {})


def _make_uneven(random, name, table, case):
    ball, data, risk, (rows, width) = case.config["ambiguity"], case.config["data"], case.risk, table.shape
    labelled, units = name in CLASSIFIERS, risk.units.copy()
    if "clusters" in ball:
        return
    if random.random() < 0.5:
        kinds = [random.integers(1, 5, rows), random.uniform(0.01, 1, rows), 10 ** random.uniform(-9, 0, rows)]
        weights = kinds[pick(random, {0: 3, 1: 3, 2: 1})] * pick(random, {1.0: 3, 1e-12: 1, 1e9: 1})
        data |= {"table": np.column_stack([table, weights]), "weight": -1, "target": data["target"] and width - 1}
        risk, shifted = replace(risk, masses=weights / weights.sum()), table - table[0]
        spread = np.sqrt(risk.masses @ (shifted - risk.masses @ shifted) ** 2)
        units = np.where(data["standardize"] & (deviations(table) > 0), spread, 1.0)
    if random.random() < 0.5:
        chosen = [j for j in range(width - labelled) if random.random() < 0.5]
        ball["scales"] = {j: units[j] * pick(random, {0.0: 3, 10 ** random.uniform(-2, 1): 3}) for j in chosen}
        units[chosen] = [ball["scales"][j] or 1.0 for j in chosen]
        still = np.isin(np.arange(width), [j for j in chosen if not ball["scales"][j]])
        risk = replace(risk, lower=np.where(still, table, risk.lower), upper=np.where(still, table, risk.upper))
    if labelled and risk.order < np.inf and str(ball["support"]) != "label_hull" and random.random() < 0.8:
        ball["label_cost"] = cost = (risk.radius or 1.0) ** risk.order * 10 ** random.uniform(-0.3, 2.5)
        other = -risk.pieces[:, :1]
        other[..., -1, -1] *= -1
        if risk.radius:
            fees = np.append(np.zeros(risk.pieces.shape[1]), cost)
            risk = replace(risk, pieces=np.concatenate([risk.pieces, other], axis=1), fees=fees)
    case.risk = replace(risk, units=units)


def _add_decision(random, name, model, case):
    typical, sizes = model.typical, np.abs(model.typical) + np.abs(model.steps).max(axis=1) * (name == "max_affine")
    if name == "portfolio":
        width = pick(random, {0.0: 4, 1.0: 1, 1e9: 1}) * typical.sum()
        case.decision = {"lower": -width, "upper": width or np.inf, "sum": typical.sum()}
    elif name == "newsvendor":
        case.decision = {"lower": 0, "upper": pick(random, {np.inf: 1, 1e12: 1, float(typical.max()): 1})}
    elif name == "max_affine":
        case.decision = {"lower": -(width := sizes * random.choice([1, 10, 1e3])), "upper": width}
    else:
        shapes = [{}, {"lower": -100, "upper": 100}, {"lower": -2 * sizes, "upper": 2 * sizes}]
        shapes += [{"lower": np.append(np.zeros(len(sizes) - 1), -np.inf)}, {"lower": -1e15, "upper": 1e15}]
        case.decision = shapes[pick(random, {0: 12, 1: 2, 2: 2, 3: 2, 4: 1})]
    inside = typical if name == "portfolio" else np.zeros(len(typical))
    if random.random() < 0.15:
        row = random.normal(size=len(sizes)) / np.where(sizes > 0, sizes, np.inf)
        case.decision |= {"A": [row], "b": [row @ inside + (0.1 if name == "portfolio" else random.choice([0, 0.3]))]}
        if row.any() and random.random() < 0.2:
            case.decision |= {"A": [row, -2 * row], "b": [0, -(10 ** random.uniform(-3, 0))]}
            case.status = "infeasible"
    if name == "max_affine":
        _finish_pieces(random, case)


def _finish_pieces(random, case):
    """Perhaps as a constraint, and perhaps with a variable that makes it unbounded."""
    pieces, problem, risk = case.risk.pieces[0].copy(), case.config["problem"], case.risk
    kind, money = pick(random, {"dro": 2, "chance": 2, "expectation": 1}), case.steps.diagonal()
    if kind != "dro":
        case.cost, tail = (
            random.normal(size=len(money)) / money,
            0.1 if kind == "chance" and risk.tail == 1 else risk.tail,
        )
        case.risk = risk = replace(risk, tail=tail)
        level = risk(np.zeros(len(money)))[0]
        pieces[:, -1, -1] -= level + random.uniform(0.1, 3) * (1 + 0.1 * abs(level))
        extra = {"alpha": tail} if kind == "chance" else {"risk": {"cvar": tail}}
        case.config["problem"] = problem = {
            "kind": kind,
            "cost": case.cost,
            "constraint": {"name": "max_affine"},
            **extra,
        }
    twist = pick(random, {"none": 8, "unbounded": 1, "infeasible": kind != "dro"})
    if twist == "unbounded" and "A" not in case.decision:
        pieces[:, 0], case.status = 0, "unbounded"
        pieces[:, 0, -1], case.decision["upper"][0] = -random.uniform(0.5, 2, len(pieces)) / money[0], np.inf
        if case.cost is not None:
            case.cost[0] = -abs(case.cost[0])
    elif twist == "infeasible":
        pieces, case.status = np.concatenate([pieces, 0 * pieces[:1]]), "infeasible"
        pieces[-1, -1, -1] = random.uniform(0.01, 1)
    listed = [{"A": piece[:-1, :-1], "a": piece[-1, :-1], "c": piece[:-1, -1], "b": piece[-1, -1]} for piece in pieces]
    problem["loss" if kind == "dro" else "constraint"]["pieces"] = listed
    case.risk = replace(risk, pieces=np.broadcast_to(pieces, (len(risk.samples), *pieces.shape)))


def _add_rare_settings(random, name, case):
    """Whole decisions, a loss written in CVXPY, the published method, and runs that are cut short."""
    config, risk, algorithm = case.config, case.risk, case.config["algorithm"]
    direct, chance = algorithm["name"] in ("reformulation", "cutting_plane"), random.random()
    boxed = np.isfinite([risk.lower, risk.upper]).all() and not risk.whole and len(risk.samples) <= 15
    if (direct and name == "newsvendor" and chance < 0.5) or (
        direct and name == "max_affine" and case.cost is None and "A" not in case.decision and chance < 0.5
    ):
        case.decision["integer"] = True
    elif algorithm["name"] == "reformulation" and "alpha" in config["problem"] and case.status != "optimal":
        _use_another_form(case, "scenario")
    elif algorithm["name"] == "reformulation" and "alpha" in config["problem"] and chance < 0.7:
        _use_another_form(
            case, "lipschitz" if config["ambiguity"]["support"] == "none" and risk.order == 1 else "scenario"
        )
    elif name == "absolute" and boxed and risk.samples.shape[1] <= 3 and chance < 0.5:
        config["problem"]["loss"] = {"python": _absolute}
    elif algorithm["name"] == "admm" and case.cost is None and "clusters" not in config["ambiguity"] and chance > 0.97:
        algorithm |= {"variant": "paper", "max_rounds": 15}
    elif chance > 0.95:
        algorithm["max_rounds"] = int(random.integers(1, 20))


def _use_another_form(case, form):
    """With no support, the Lipschitz form is the CVaR form. The scenario form is the CVaR of the one worst sample."""
    risk, origin = case.risk, np.zeros(len(case.cost))
    risk = replace(risk, radius=0.0, tail=risk.masses.min()) if form == "scenario" else risk
    if case.status == "infeasible" or risk(origin)[0] < -0.01:
        case.risk, case.config["problem"]["approximation"] = risk, form


def _absolute(x, samples):
    residual = samples[:, -1] - samples[:, :-1] @ x[:-1] - x[-1]
    return [residual, -residual]
