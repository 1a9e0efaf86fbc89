"""The config that `netdro fit` runs: what the user gave, and for all else a choice from what the tables hold."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..network.world import SharedInputError, World
from ..text import counted, listed
from .config.data import DataSection
from .config.fields import plain
from .config.problem import DroSection
from .data.profiles import Kind
from .data.survey import Survey
from .data.suspects import Suspect
from .ranks.starting import require_fit
from .schema import Config, load
from .schema.loading import overridden, validated

Line = tuple[str, str]


def config_for(
    tables: list[Path], keys: Mapping[str, Any], overrides: Sequence[str], world: World
) -> tuple[Config, list[Line]]:
    """Also a labelled line for each choice. Every rank must ask."""
    given, data = world.once(lambda: _given(tables, keys, overrides))
    if data.per_agent:
        world.together(lambda: require_fit(world.size, len(data.per_agent)))
    survey = Survey(data, world, len(data.per_agent) or 1)
    loss, reason = _loss(survey)
    left_out = {} if data.features is not None else _left_out(survey)
    chosen = {"problem": {"loss": loss}, "ambiguity": _ball(given, loss), "data": {}}
    if (data.per_agent and len(data.per_agent) > 1) or data.site is not None:
        chosen["network"] = {}
    values = _beneath(given, chosen)
    if isinstance(network := values.get("network"), dict) and not {"topology", "edges", "file"} & set(network):
        network["topology"] = "tree"
    ids = [name for name, why in left_out.items() if why == Suspect.ID][: data.id is None]
    values["data"] |= {"id": ids[0]} if ids else {}
    values["data"]["exclude"] = [*(data.exclude or []), *(name for name in left_out if name not in ids)] or None
    config = world.once(lambda: load(values))
    return config, _lines(config, survey, reason if values["problem"]["loss"] == loss else "as set", left_out)


def _given(tables: list[Path], keys: Mapping[str, Any], overrides: Sequence[str]) -> tuple[dict[str, Any], DataSection]:
    def column(name: Any) -> Any:
        """A number is a position, unless a column has it for a name."""
        if isinstance(name, list):
            return list(map(column, name))
        return int(name) if name and re.fullmatch(r"0|-?[1-9]\d*", name) else name

    files = {"file": str(tables[0])} if len(tables) == 1 else {"files": list(map(str, tables))}
    data = {**files, **{key: column(name) for key, name in keys.items()}, "missing": "impute", "standardize": True}
    given = plain(overridden({"data": data}, overrides))
    section = validated(DataSection, given.get("data"), (), "data")
    if section.target is None:
        raise InputError("data.target: Name the column to predict.")
    return given, section


def _loss(survey: Survey) -> tuple[str, str]:
    name = survey.roles.target
    assert name is not None
    profile = survey.profiles[name]
    if survey.data.positive or name in survey.roles.categorical or profile.kind is Kind.CATEGORY:
        return "logistic", "as it holds labels"
    if profile.kind in (Kind.DATES, Kind.TEXT, Kind.EMPTY):
        raise SharedInputError(
            f"{profile.source}, column '{name}': it holds {profile.kind}, so it cannot be the target."
        )
    if len(survey.labels([name], 2)[name] or ()) == 2:
        return "logistic", "as it has two values"
    return "squared", "as it holds numbers; for classes, add --set problem.loss=logistic"


def _left_out(survey: Survey) -> dict[str, str]:
    """Each column that would not serve as a feature, and why."""
    reasons = {}
    for name in (name for name in survey.roles.features if name not in survey.roles.categorical):
        if (profile := survey.profiles[name]).suspect in (Suspect.ID, Suspect.DATE) and profile.kind is not Kind.DATES:
            reasons[name] = profile.suspect
        elif profile.kind in (Kind.DATES, Kind.TEXT, Kind.EMPTY):
            reasons[name] = profile.kind
    return reasons


def _ball(given: dict[str, Any], loss: str) -> dict[str, Any]:
    """docs/fit.md has the measurements behind it."""
    named = problem.get("loss", loss) if isinstance(problem := given.get("problem", {}), dict) else loss
    squared = named in ("squared", {"name": "squared"})
    return {"radius": "auto", "refine": True, "validation": "folds", "order": 2 if squared else 1, "support": "none"}


def _beneath(given: Any, chosen: Any) -> Any:
    if not (isinstance(given, dict) and isinstance(chosen, dict)):
        return given
    return chosen | {key: _beneath(value, chosen.get(key)) for key, value in given.items()}


def _lines(config: Config, survey: Survey, reason: str, left_out: dict[str, str]) -> list[Line]:
    problem, ball, data, roles, profiles = config.problem, config.ambiguity, config.data, survey.roles, survey.profiles
    assert ball and data
    features = [name for name in roles.features if name not in left_out]
    categories = [name for name in features if name in roles.categorical or profiles[name].kind is Kind.CATEGORY]
    numbers, gaps = (
        [name for name in features if name not in categories],
        [name for name in features if profiles[name].gap],
    )
    lines = [("read", reading) for reading in survey.readings]
    if isinstance(problem, DroSection):
        lines.append(("target", f"{roles.target}: the {problem.loss.name} loss, {reason}"))
    each = (
        f"one for each value of {roles.site}"
        if roles.site
        else f"{len(data.per_agent)}, one for each file"
        if data.per_agent
        else None
    )
    lines.append(
        (
            "agents",
            each
            or (
                counted(config.network.agents or 0, "agent")
                if config.network
                else "one, as there is one table and no --site"
            ),
        )
    )
    lines += [("numbers", listed(numbers) + ", standardised" * data.standardize)] * bool(numbers)
    lines += [("categories", f"{listed(categories)}, with a column for each level but the commonest")] * bool(
        categories
    )
    lines += [
        ("left out", f"{name}: {why}{', kept for predict' * (name == data.id)}") for name, why in left_out.items()
    ]
    lines += [("", "To choose the columns yourself, add --set 'data.features=[...]'")] * bool(left_out)
    if gaps and data.missing == "impute":
        lines.append(("missing", f"in {listed(gaps)}: a number gets the mean, and a category a level of its own"))
    support = ball.support if isinstance(ball.support, str) else "as given"
    radius = (
        f"{ball.radius:g}"
        if ball.radius != "auto"
        else "by holding out " + ("each site" if ball.validation == "sites" else f"each of {ball.folds} folds")
    )
    return [*lines, ("ball", f"order {ball.order}, norm {ball.norm}, support {support}"), ("radius", radius)]
