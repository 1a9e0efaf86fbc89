"""From a seed to a model: as the judge sees it, and as netdro is given it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..columns import pick
from . import draw, reference
from .form import Ball, Model
from .spelling import Written
from .units import Units, ambiguity_of, rescaled


@dataclass
class Case:
    seed: int
    model: Model
    ball: Ball
    """These two are well scaled, and the judge works with them."""
    given: Model
    units: Units
    sections: dict
    """The arguments of `solve`."""
    status: str | None
    """If it is known by construction."""

    def write(self):
        return Written(np.random.default_rng([self.seed, 1]), self.given)

    @cached_property
    def optimum(self):
        """Of the well-scaled model."""
        return reference.optimum(self.model, self.ball)


def case_of(seed, method=None):
    """With no method it is left to netdro, which takes `newton` where it can."""
    random = np.random.default_rng(seed)
    extra = pick(random, {None: 94, "integer": 3, "exponential": 3})
    ball, support = draw.draw_ball(random, linear=extra == "integer")
    model = draw.draw_model(random, ball, extra == "integer", extra == "exponential")
    status = pick(random, {None: 90, "infeasible": 7, "unbounded": 3})
    if status == "infeasible":
        model = draw.made_infeasible(random, model, ball)
    elif status == "unbounded":
        model = draw.made_unbounded(random, model)
    elif random.random() < 0.15:
        model = draw.with_free_direction(random, model)

    given, units = rescaled(random, model, len(ball.lower), decades=pick(random, {0: 2, 4: 1}))
    table, data = units.table(ball.samples), {}
    if np.ptp(ball.masses):
        table, data = np.c_[table, ball.masses * random.choice([1, 1000])], {"weight": -1}
    agents = int(random.integers(1, min(len(table), 5) + 1))
    option = pick(random, {None: 83, "clusters": 6, "masks": 7, "few rounds": 4})
    at_sites = random.random() < 0.3 or option in ("clusters", "masks")
    data |= {"tables": np.array_split(table, agents)} if at_sites else {"table": table}
    sections = {"data": data, "ambiguity": ambiguity_of(ball, support, units), "algorithm": {}}
    if at_sites or random.random() < 0.85:
        topology = pick(random, {"ring": 2, "path": 1, "star": 1, "complete": 1, "tree": 1})
        sections["network"] = {"topology": topology, "agents": agents}

    method = "reformulation" if method and (extra or ball.split) else method
    is_central = bool(extra or ball.split or method == "reformulation")
    if method:
        sections["algorithm"]["name"] = method
    if option == "clusters":
        sections["ambiguity"]["clusters"] = 1
        ball = _of_centroids(ball, 1 if is_central else agents)
    elif option == "masks" and not is_central and agents > 2 and support != "hull":  # Masks round the hull outward.
        sections["network"] |= {"topology": "ring", "masked": True}
    elif option == "few rounds" and not is_central:
        sections["algorithm"] = {"name": "newton", "max_rounds": int(10 ** random.uniform(0, 2.6))}
    return Case(seed, model, ball, given, units, sections, status)


def _of_centroids(ball, count):
    """The ball around one centroid for each agent. A column that never changes keeps its value exactly."""
    parts, first = np.array_split(np.arange(len(ball.samples)), count), ball.samples[0]
    centroids = [first + np.average(ball.samples[part] - first, axis=0, weights=ball.masses[part]) for part in parts]
    masses = np.array([ball.masses[part].sum() for part in parts])
    return replace(ball, samples=np.clip(centroids, ball.lower, ball.upper), masses=masses)
