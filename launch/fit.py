"""The config that `netdro fit` runs: what the user gave, and for all else a choice from what the tables hold."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..common.errors import InputError, SharedInputError
from ..common.text import listed
from ..network.allreduce import AllReduce
from ..network.layout import Topology
from ..network.world import World
from .config.data import DataSection
from .config.fields import to_plain
from .config.loading import validated, with_overrides
from .config.network import NetworkSection
from .config.problem import DroSection
from .config.schema import ONE_TABLE_MASKED, Config
from .data.columns import ColumnHint, ColumnKind
from .data.table_profile import TableProfile
from .jobs.selection import load
from .ranks.starting import require_agent_per_rank
from .site_settings import SiteSettings
from .store import fingerprint
from .store.checkpoints import ResumeCheck

Line = tuple[str, str]


def config_for(
    tables: list[Path],
    keys: Mapping[str, Any],
    overrides: Sequence[str],
    site: SiteSettings,
    world: World,
    out: Path | None,
    resumed: Path | None,
) -> tuple[Config, list[Line]]:
    """Also a labelled line for each choice. `resumed` is the folder of a run to carry on. Every rank must ask."""
    given, data, network = world.on_root(lambda: _given(tables, keys, overrides), "the settings")
    data, network = world.on_all_ranks(lambda: (site.data(data), site.network(network)))
    if not (network and network.log):
        world.log.drop()
    masked = bool(network and network.masked)
    discreet = masked or bool(data.min_rows)
    if resumed:
        _require_resumable(resumed, data, network, discreet, world)
    totals = AllReduce(world, world.on_root(lambda: _layout(given, data, network, world.size), "the graph"))
    with world.privacy(masked, discreet, out):
        survey = TableProfile(data, totals, len(data.per_agent) or 1, _loss_in(given) in ("logistic", "hinge") or None)
        (loss, reason), left_out = _loss(survey), _left_out(survey)
    ids = [name for name, why in left_out.items() if why == ColumnHint.ID and data.id is None][:1]
    codes = [name for name in _undeclared(survey) if survey.column_profiles[name].hint is ColumnHint.CODE]
    columns = {
        "id": ids[0] if ids else data.id,
        "exclude": [*(data.exclude or []), *(name for name in left_out if name not in ids)] or None,
        "categorical": [*(data.categorical or []), *codes] or None,
    }
    values = _beneath(given, {"problem": {"loss": loss}, "ambiguity": _ball(_loss_in(given) or loss)})
    config = world.on_root(lambda: load(values | {"data": values["data"] | columns}), "the config")
    config = site.apply_to(config, world)
    lines = [("read", reading) for reading in survey.readings]
    if isinstance(problem := config.problem, DroSection):
        reason = reason if problem.loss.name == loss else "as set"
        lines.append(("target", f"{survey.roles.target}: the {problem.loss.name} loss, {reason}"))
    return config, [*lines, _agents(config), *_columns(config, survey, left_out, codes), *_radius(config)]


def _require_resumable(
    out: Path, data: DataSection, network: NetworkSection | None, discreet: bool, world: World
) -> None:
    """As far as it bears on what the survey sends. The other settings are compared once they have been chosen."""
    sections = {"data": {"min_rows": data.min_rows}, "network": network and network.model_dump()}
    ResumeCheck(data, discreet, world).require_resumable(
        out, fingerprint.of_sections(to_plain(sections)), lambda key: key.startswith(("network.", "data.min_rows"))
    )


def _given(
    tables: list[Path], keys: Mapping[str, Any], overrides: Sequence[str]
) -> tuple[dict[str, Any], DataSection, NetworkSection | None]:
    def column(name: Any) -> Any:
        """A number is a position, unless a column has it for a name."""
        if isinstance(name, list):
            return list(map(column, name))
        return int(name) if name and re.fullmatch(r"0|-?[1-9]\d*", name) else name

    files = {"file": str(tables[0])} if len(tables) == 1 else {"files": list(map(str, tables))}
    data: dict[str, Any] = {
        **files,
        **{key: column(name) for key, name in keys.items()},
        "missing": "impute",
        "standardize": True,
    }
    given = with_overrides({"data": data}, overrides)
    section = validated(DataSection, given.get("data"), (), "data")
    if section.target is None:
        raise InputError("data.target: Name the column to predict.")
    excluded = dict.fromkeys([*(data.get("exclude") or []), *(section.exclude or [])])  # --set adds to --exclude.
    given = _beneath(given, {"network": _network(given.get("network"), section)})
    network = None if given["network"] is None else validated(NetworkSection, given["network"], (), "network")
    return given, section.changed(exclude=list(excluded)), network


def _network(given: Any, data: DataSection) -> dict[str, str] | None:
    """A tree takes the fewest rounds, but masks need a graph that no one agent's removal parts."""
    if isinstance(given, dict):
        return {} if {"edges", "file"} & set(given) else {"topology": "ring" if given.get("masked") else "tree"}
    return {"topology": "tree"} if len(data.per_agent) > 1 or data.site is not None else None


def _layout(given: dict[str, Any], data: DataSection, network: NetworkSection | None, ranks: int) -> Topology:
    """The graph over which the agents' own tables are surveyed, if they have any."""
    if not data.per_agent:
        if network and network.masked:
            raise InputError(ONE_TABLE_MASKED)
        return Topology()
    require_agent_per_rank(ranks, len(data.per_agent))
    if not network:
        return Topology()
    seed = seed if type(seed := given.get("seed")) is int and seed >= 0 else 0
    if len(graph := network.graph(seed, data.agents)) != data.agents:
        raise InputError(f"data.files lists {data.agents} files, but the network has {len(graph)} agents.")
    return Topology.of(graph, network.conditions(graph, seed))


def _loss_in(given: dict[str, Any]) -> Any:
    """The name of the loss, if the user gave one."""
    loss = problem.get("loss") if isinstance(problem := given.get("problem"), dict) else None
    return loss.get("name") if isinstance(loss, dict) else loss


def _loss(survey: TableProfile) -> tuple[str, str]:
    name = survey.roles.target
    assert name is not None
    profile = survey.column_profiles[name]
    if survey.data.positive or name in survey.roles.categorical or profile.kind is ColumnKind.CATEGORY:
        return "logistic", "as it holds labels"
    if profile.kind in (ColumnKind.DATES, ColumnKind.TEXT, ColumnKind.EMPTY):
        source = (survey.data.files or [survey.data.file])[0]
        raise SharedInputError(f"{source}, column '{name}': it holds {profile.kind}, so it cannot be the target.")
    if len(survey.distinct_labels([name], 2)[name] or ()) == 2:
        return "logistic", "as it has two values"
    return "squared", "as it holds numbers; for classes, add --set problem.loss=logistic"


def _undeclared(survey: TableProfile) -> list[str]:
    """The features that the user has said nothing about."""
    roles = survey.roles
    return [name for name in roles.features if name not in roles.categorical and survey.data.features is None]


def _left_out(survey: TableProfile) -> dict[str, str]:
    """Each column that would not serve as a feature, and why."""
    reasons = {}
    for name in _undeclared(survey):
        kind, suspect = survey.column_profiles[name].kind, survey.column_profiles[name].hint
        if kind in (ColumnKind.DATES, ColumnKind.EMPTY):
            reasons[name] = kind
        elif kind is ColumnKind.TEXT or suspect in (ColumnHint.ID, ColumnHint.DATE):
            reasons[name] = suspect or kind
    return reasons


def _ball(loss: str) -> dict[str, Any]:
    """docs/fit.md has the measurements behind it."""
    squared = loss == "squared"
    return {"radius": "auto", "refine": True, "validation": "folds", "order": 2 if squared else 1, "support": "none"}


def _beneath(given: Any, chosen: Any) -> Any:
    if not (isinstance(given, dict) and isinstance(chosen, dict)):
        return given
    return chosen | {key: _beneath(value, chosen.get(key)) for key, value in given.items()}


def _agents(config: Config) -> Line:
    assert config.data
    if not config.method.distributed:
        return "agents", "one, which holds all the rows"
    if config.data.site is not None:
        return "agents", "one for each site; to pool their rows, which is quicker, add --set network="
    return "agents", f"{len(config.data.files)}, one for each file" if config.data.files else "as set"


def _columns(config: Config, survey: TableProfile, left_out: dict[str, str], codes: list[str]) -> Iterator[Line]:
    data, roles, profiles = config.data, survey.roles, survey.column_profiles
    assert data and roles.target is not None
    features = [name for name in roles.features if name not in left_out]
    declared = [*roles.categorical, *codes]
    numbers = [
        name
        for name in features
        if name not in declared and profiles[name].kind in (ColumnKind.NUMBERS, ColumnKind.MIXED)
    ]
    if numbers:
        yield "numbers", listed(numbers) + ", standardised" * data.standardize
    if categories := [name for name in features if name not in numbers]:
        yield "categories", f"{listed(categories)}, with a column for each level but the commonest"
    for name, why in left_out.items():
        yield "left out", f"{name}: {why}{', kept for predict' * (name == data.id)}"
    if left_out:
        yield "", "To keep one, name it in --set data.categorical, or if it holds numbers, list --set data.features"
    filled = {name: (profiles[name].numbers + profiles[name].words) for name in [*features, roles.target]}
    gaps = [
        f"{name} ({filled[roles.target] - filled[name]:,})"
        for name in sorted(features, key=filled.__getitem__)
        if profiles[name].gaps
    ]
    if gaps and data.missing == "impute":
        yield "missing", f"in {listed(gaps, 5)}: a number gets the mean, and a category a level of its own"


def _radius(config: Config) -> Iterator[Line]:
    ball = config.ambiguity
    assert ball
    support = ball.support if isinstance(ball.support, str) else "as set"
    yield "ball", f"order {ball.order}, norm {ball.norm}, support {support}"
    part = "site" if ball.validation == "sites" else f"of {ball.folds} folds"
    yield "radius", f"by holding out each {part}" if ball.radius == "auto" else f"{ball.radius:g}, as set"
