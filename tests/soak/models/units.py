"""The same model and ball in a user's units."""

from dataclasses import dataclass, replace

import numpy as np

from .form import NormLimit, Term


@dataclass
class Units:
    """x = variables * y,  and a row of the table is  columns * sample + offsets."""

    variables: np.ndarray
    columns: np.ndarray
    offsets: np.ndarray
    cost: float
    terms: np.ndarray

    def table(self, samples):
        return self.columns * samples + self.offsets


def rescaled(random, model, width, decades):
    """The model with factors of up to 10^decades either way, and those."""

    def factors(*shape):
        return 10 ** random.uniform(-decades, decades, shape)

    variables = factors(model.size)
    variables[model.integer] = 1
    # Opposite columns must stay exactly opposite, or a direction of no cost would gain one.
    forms = np.vstack([model.cost, *(pieces.reshape(-1, model.size + 1) for pieces, _ in model.terms)])
    for twin in np.flatnonzero((forms[:, :-2] == -forms[:, -2:-1]).all(axis=0)):
        variables[-1] = variables[twin] if model.size - 1 not in model.integer else 1
    columns = factors(width) if random.random() < 0.5 else np.full(width, factors())
    offsets = columns * random.normal(size=width) * (10 ** random.uniform(0, decades, width) - 1)
    cost, risk_rows = float(factors()), factors(len(model.risk_rows))
    # A term has the unit of the cost, or else of the first constraint that it is in.
    uses = np.vstack([model.cost_weights, model.risk_weights]) > 0
    terms = np.append(cost, risk_rows)[uses.argmax(axis=0)]

    def in_table_units(pieces):
        slopes = pieces[:, :-1] / columns[:, None]
        constants = pieces[:, -1] - (slopes * offsets[:, None]).sum(axis=1)
        return np.concatenate([slopes, constants[:, None]], axis=1)

    model = replace(model, **model.map_rows(lambda rows: rows / np.append(variables, 1)))
    limits = zip(factors(len(model.norm_limits)), model.norm_limits, strict=True)
    model = replace(
        model,
        lower=model.lower * variables,
        upper=model.upper * variables,
        terms=[
            Term(unit * in_table_units(term.pieces), term.tail) for unit, term in zip(terms, model.terms, strict=True)
        ],
        cost=cost * model.cost,
        squares=np.sqrt(cost) * model.squares,
        absolutes=cost * model.absolutes,
        cost_weights=model.cost_weights * (cost / terms),
        equations=factors(len(model.equations), 1) * model.equations,
        inequalities=factors(len(model.inequalities), 1) * model.inequalities,
        norm_limits=[NormLimit(order, unit * rows, unit * bound) for unit, (order, rows, bound) in limits],
        risk_weights=model.risk_weights * (risk_rows[:, None] / terms),
        risk_rows=risk_rows[:, None] * model.risk_rows,
    )
    return model, Units(variables, columns, offsets, cost, terms)


def ambiguity_of(ball, support, units):
    """The section of the config that gives this ball in those units."""
    order = "inf_split" if ball.split else ball.order
    section = {"radius": ball.radius, "order": order, "norm": ball.norm, "support": support}
    if np.ptp(units.columns):
        section["scales"] = dict(enumerate(units.columns.tolist()))
    else:
        section["radius"] *= units.columns[0]
    if support not in ("none", "hull"):
        section["support"] = {"lower": units.table(ball.lower), "upper": units.table(ball.upper)}
    if len(ball.walls):
        normals = ball.walls[:, :-1] / units.columns
        section["support"] |= {"A": normals, "b": normals @ units.offsets - ball.walls[:, -1]}
    return section
