"""Random models whose numbers are all near one. Each is strictly feasible at a drawn point, unless made infeasible."""

from dataclasses import replace

import numpy as np

from ..columns import pick
from .form import DUAL_NORM, Ball, Model, NormLimit, Term, with_one


def draw_ball(random, linear):
    """The ball, and the name of its support. With `linear`, its dual is a linear program."""
    count, width = pick(random, {3: 2, 5: 2, 10: 4, 20: 4, 35: 2, 60: 1}), int(random.integers(1, 6))
    samples = random.standard_t(5, (count, width)) + random.normal(size=(count, 1)) * random.choice([0, 1])
    if random.random() < 0.15:
        samples = samples[random.integers(count // 2 + 1, size=count)]
    if random.random() < 0.12:
        samples[:, random.integers(width)] = random.normal()
    weights = [np.ones(count), random.integers(1, 5, count), 10 ** random.uniform(-3, 0, count)]
    weights = weights[pick(random, {0: 6, 1: 1, 2: 1})]

    radius = pick(random, {0.0: 3, 1e-5: 1, 10 ** random.uniform(-3, 0): 20, 5.0: 1})
    order = pick(random, {1: 3, 2: 0 if linear else 2, np.inf: 1})
    norm = pick(random, {1: 1, 2: 0 if linear else 1, np.inf: 1})
    support = pick(random, {"none": 4, "hull": 3, "box": 2, "half": 1, "polytope": 1})
    margin = 0.0 if support == "hull" else np.inf if support == "none" else random.choice([0.0, 0.5, 10.0])
    lower, upper, walls = samples.min(axis=0) - margin, samples.max(axis=0) + margin, np.empty((0, width + 1))
    if support == "half":
        open_side = random.integers(3, size=width)
        lower, upper = np.where(open_side == 0, -np.inf, lower), np.where(open_side > 0, np.inf, upper)
    if support == "polytope":
        normals = random.normal(size=(random.integers(1, 4), width))
        walls = np.c_[normals, -(samples @ normals.T).max(axis=0) - random.uniform(0.01, 1, len(normals))]
    split = order == 1 and random.random() < 0.05
    return Ball(samples, weights / weights.sum(), radius, order, norm, lower, upper, walls, split), support


def draw_model(random, ball, integer, exponential):
    size = int(random.integers(1, 12))
    whole = list(range(random.integers(1, min(size, 4) + 1))) if integer else []
    inside = random.normal(size=size)
    inside[whole] = inside[whole].round()
    lower, upper = _bounds(random, inside, whole)
    density = random.choice([1.0, 1.0, 0.4])

    def rows(count, values=0.0):
        """They have these values at the point inside."""
        slopes = _sparse_normal(random, (count, size), density)
        return np.c_[slopes, values - slopes @ inside]

    def some(chance, most):
        return int(random.integers(1, most + 1)) if most and random.random() < chance else 0

    def norm_limit(order):
        count = pick(random, {size: 2, int(random.integers(1, size + 2)): 1})
        inner = rows(count, random.normal(0, 0.3, count))
        if count == size and random.random() < 0.5:
            inner = np.c_[np.eye(size), random.normal(0, 0.3, size) - inside]
        height = np.linalg.norm(inner @ with_one(inside), order) + random.uniform(0.1, 2)
        bound = rows(1)[0] * random.choice([0, 0, 0.5])
        bound[-1] += height
        return NormLimit(order, inner, bound)

    terms = _terms(random, size, ball.samples.shape[1], density)
    cost_weights, risk_weights = _uses(random, len(terms))
    ceilings = np.array([_risk_ceiling(term, ball, inside) for term in terms])
    margins = 10 ** random.uniform(-2, 0.3, len(risk_weights))
    risk_rows = rows(len(risk_weights)) * (random.random((len(risk_weights), 1)) < 0.4)
    risk_rows[:, -1] -= risk_weights @ ceilings + margins

    squares = rows(0 if integer else some(0.3, size + 1))
    squares[:, -1] *= random.choice([0, 1])
    if len(squares) and random.random() < 0.4:
        squares = np.c_[np.diag(random.uniform(0.2, 2, size)), np.zeros(size)][: len(squares)]
    absolutes = rows(count := some(0.15, size), random.normal(size=count))
    equations = rows(some(0.45, min(int((lower < upper).sum()) // 2, 3)))
    inequalities = rows(count := some(0.55, 6), -random.uniform(0.05, 2, count))
    limits = [norm_limit(2) for _ in range(0 if integer else some(0.3, 2))]
    limits += [norm_limit(1) for _ in range(some(0.2, 1))]
    exponents = rows(3 * exponential, -2.0)

    model = Model(
        *(lower, upper, terms, np.zeros(size + 1), squares, absolutes, cost_weights, equations, inequalities),
        *(limits, exponents, risk_weights, risk_rows, whole),
    )
    if not cost_weights.any() or random.random() < 0.75:
        model.cost = np.append(_mostly_bounded_cost(random, model, ball), random.choice([0, random.normal(0, 10)]))
    return model


def _sparse_normal(random, shape, density):
    """No row is all zero."""
    kept = random.random(shape)
    return random.normal(size=shape) * ((kept < density) | (kept == kept.min(axis=-1, keepdims=True)))


def _bounds(random, inside, whole):
    kinds = {"free": 3, "box": 4, "lower": 3, "upper": 1, "fixed": 0.5}
    kinds = {pick(random, {"free": 1, "box": 2, "lower": 1}): 1} if random.random() < 0.4 else kinds
    lower, upper = inside - random.uniform(0.1, 3, len(inside)), inside + random.uniform(0.1, 3, len(inside))
    for j in range(len(inside)):
        kind = pick(random, kinds)
        if j in whole:
            lower[j], upper[j] = np.floor(lower[j]), np.ceil(upper[j])
        elif kind == "fixed":
            lower[j] = upper[j] = inside[j]
        else:
            lower[j] = -np.inf if kind in ("free", "upper") else 0.0 if inside[j] > 0.05 else lower[j]
            upper[j] = np.inf if kind in ("free", "lower") else upper[j]
    return lower, upper


def _terms(random, size, width, density):
    """Some come in runs with one tail and one shape, as individual constraints do."""
    terms, alike = [], random.random() < 0.35
    for index in range(pick(random, {1: 3, 2: 3, 3: 2, 4: 1, 5: 1})):
        if index < 2 or not alike:
            tail = pick(random, {1.0: 4, 0.5: 1, 0.2: 2, 0.05: 2, round(random.uniform(0.01, 0.99), 2): 1})
            count = pick(random, {1: 4, 2: 4, 3: 2, 4: 1, 5: 1, 6: 1})
            shape = pick(random, {"general": 5, "additive": 2, "homogeneous": 1})
            last = pick(random, {"general": 4, "opposite": 1, "zero": 1, "certain": 1}) if count > 1 else "general"
        pieces = _sparse_normal(random, (count, width + 1, size + 1), density)
        pieces[:, :-1] /= np.sqrt(width)
        if shape == "additive":
            pieces[:, :-1, :-1] = 0
            pieces[:, :-1, -1] = random.normal(size=(count, width))
        elif shape == "homogeneous":
            pieces[:, :-1, -1] = 0
            pieces[0, 0, 0] = 1
        if last in ("opposite", "zero"):
            pieces[-1] = -pieces[0] * (last == "opposite")
        elif last == "certain":
            pieces[-1, :-1] = 0
        terms.append(Term(pieces, tail))
    return terms


def _uses(random, count):
    """Each term's weight in the cost, and in each risk constraint."""
    in_cost = min(count, pick(random, {0: 4, 1: 4, 2: 1}))
    cost_weights = np.zeros(count)
    cost_weights[:in_cost] = np.where(random.random(in_cost) < 0.6, 1, random.uniform(0.1, 3, in_cost))
    weights = np.eye(count)[in_cost:]
    if len(weights) > 1 and random.random() < 0.25:
        weights = np.vstack([weights[0] + random.uniform(0.1, 3) * weights[1], weights[2:]])
    if random.random() < 0.1:  # A term that is used twice.
        weights = np.vstack([weights, np.eye(count)[0]])
    return cost_weights, weights


def _sample_risk(term, ball, y):
    """The CVaR under the samples' own distribution, and a subgradient of it in y."""
    rows = with_one(ball.samples) @ term.pieces
    values = rows @ with_one(y)
    highest = rows[values.argmax(axis=0), np.arange(len(ball.samples))]
    order = np.argsort(-values.max(axis=0), kind="stable")
    shares = np.diff(np.minimum(np.cumsum(ball.masses[order]), term.tail), prepend=0) / term.tail
    row = shares @ highest[order]
    return row @ with_one(y), row[:-1]


def _risk_ceiling(term, ball, y):
    """No worst case gains more than  radius * Lipschitz constant / tail^(1 / order)."""
    steepest = np.linalg.norm(term.pieces[:, :-1] @ with_one(y), DUAL_NORM[ball.norm], axis=1).max()
    return _sample_risk(term, ball, y)[0] + ball.radius * steepest / term.tail ** (1 / ball.order)


def _mostly_bounded_cost(random, model, ball):
    """A cost for which a dual point is known, plus noise. It leaves a model unbounded only where little confines y."""

    def multipliers(count):
        return random.exponential(size=count)

    points = random.normal(0, 5, (3, model.size))
    slopes = np.array([np.mean([_sample_risk(term, ball, y)[1] for y in points], axis=0) for term in model.terms])
    of_risks = multipliers(len(model.risk_rows))
    gradient = (model.cost_weights + of_risks @ model.risk_weights) @ slopes + of_risks @ model.risk_rows[:, :-1]
    gradient += multipliers(len(model.inequalities)) @ model.inequalities[:, :-1]
    gradient += random.normal(size=len(model.equations)) @ model.equations[:, :-1]
    gradient += multipliers(model.size) * np.isfinite(model.upper) - multipliers(model.size) * np.isfinite(model.lower)
    for _, rows, bound in model.norm_limits:
        gradient += random.uniform(-1, 1, len(rows)) @ rows[:, :-1] / np.sqrt(len(rows)) - bound[:-1]
    return random.normal(0, 0.05, model.size) - gradient


def with_free_direction(random, model):
    """One more variable, which can grow without end at no cost."""
    free = np.flatnonzero(np.isinf(model.lower) & np.isinf(model.upper))
    kind = pick(random, {"idle": 1, "slack": 2, "difference": 3 * bool(len(free))})
    if kind == "difference":  # A free variable becomes the difference of two that are not negative.
        model = _with_variable(model, lambda rows: -rows[..., free[0]])
        model.lower[free[0]] = 0
        return model
    model = _with_variable(model, lambda rows: 0)
    if kind == "slack":
        row = random.normal(size=model.size + 1)
        row[-2] = -1
        model.inequalities = np.vstack([model.inequalities, row])
    return model


def made_unbounded(random, model):
    """One more variable, which lowers the cost without end: by itself, or through a risk term."""
    model = _with_variable(model, lambda rows: 0)
    model.inequalities[:, -2] = -random.random(len(model.inequalities))
    model.terms[0].pieces[:, -1, -2] = -1
    if not model.cost_weights[0]:
        model.cost[-2] = -(10 ** random.uniform(-2, 0))
    return model


def _with_variable(model, column_of):
    rows = model.map_rows(lambda rows: np.insert(rows, model.size, column_of(rows), axis=-1))
    return replace(model, lower=np.append(model.lower, 0), upper=np.append(model.upper, np.inf), **rows)


def made_infeasible(random, model, ball):
    row, gap = random.normal(size=model.size + 1), 10 ** random.uniform(-2, 0)
    one = np.eye(model.size + 1)[-1]
    kind = pick(random, {"inequalities": 1, "equations": 1, "norm": 1, "risks": 4})
    if kind in ("inequalities", "equations"):
        return replace(model, **{kind: np.vstack([getattr(model, kind), row, gap * one - row])})
    if kind == "norm":
        limit = NormLimit(1 if model.integer else 2, np.array([row, random.normal(size=len(row))]), one)
        return replace(
            model,
            norm_limits=[*model.norm_limits, limit],
            inequalities=np.vstack([model.inequalities, (1 + gap) * one - row]),
        )

    # The worst means of g and of -g add up to at least 0, and with no support to 2 * radius * |slope|.
    piece = np.vstack([np.outer(slope := random.normal(size=len(ball.lower)), one), row])
    limit = -gap
    if ball.radius > 0.01 and np.isinf([ball.lower, ball.upper]).all() and not len(ball.walls):
        limit = 0.5 * ball.radius * np.linalg.norm(slope, DUAL_NORM[ball.norm])
    kept = min(len(model.terms), 3)
    weights = np.pad(model.risk_weights[:, :kept], ((0, 0), (0, 2)))
    used = weights.any(axis=1)
    return replace(
        model,
        terms=[*model.terms[:kept], Term(piece[None], 1.0), Term(-piece[None], pick(random, {1.0: 1, 0.2: 1}))],
        cost_weights=np.append(model.cost_weights[:kept], [0, 0]),
        risk_weights=np.vstack([weights[used], np.eye(kept + 2)[kept:]]),
        risk_rows=np.vstack([model.risk_rows[used], -limit * one, -limit * one]),
    )
