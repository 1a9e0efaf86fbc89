"""The config that `netdro fit` runs: what the user gave, and for all else a choice from what the tables hold.

The tables are profiled first. The target's column decides the loss, and the loss the ball. Columns of ids, dates and
free text are left out, and codes become categories. Each choice is reported in a labelled line.

In standard deviations a rare level would be dear to move, and its weight hardly shrunk. So every level and flag gets
the scale that it would have if half the rows had it.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..common.errors import InputError, SharedInputError
from ..common.text import listed
from ..network.allreduce import AllReduce
from ..network.topology import Topology
from ..network.world import World
from .config.data import DataSection
from .config.fields import to_plain
from .config.loading import validated, with_overrides
from .config.losses import declarations_of
from .config.network import NetworkSection
from .config.problem import DroSection
from .config.schema import ONE_TABLE_MASKED, Config
from .data.column_hints import ColumnHint
from .data.columns import ColumnKind
from .data.site_differences import require_same_labels
from .data.table_profile import TableProfile
from .method_choice import load
from .ranks import require_agent_per_rank
from .site_settings import SiteSettings
from .store import fingerprint, folder
from .store.checkpoints import ResumeCheck

Line = tuple[str, str]
"""A label and its text."""
_FLAG_SCALE = 0.5


def config_for(
    settings: Callable[[], dict[str, Any]],
    site: SiteSettings,
    world: World,
    out: Path | None,
    resumed: Path | None,
    is_local: bool = False,
) -> tuple[Config, list[Line]]:
    """The config, and the report of its choices. Collective.

    `settings` gives the user's, as plain values. Rank 0 reads them for all, unless they are `is_local`: objects that
    hold tables or functions, which must stay on their rank. `resumed` is the folder of a run to carry on.
    """

    def settle(action: Callable[[], Any], about: str) -> Any:
        return world.on_all_ranks(action) if is_local else world.on_root(action, about)

    given, data, network = settle(lambda: _checked(settings()), "the settings")
    data, network = world.on_all_ranks(lambda: (site.data(data), site.network(network)))
    if not (network and network.log):
        world.log.drop()
    masked = bool(network and network.masked)
    private = masked or bool(data.min_rows)
    is_earlier_run = False
    if resumed:
        _require_resumable(resumed, data, network, private, world)
        is_earlier_run = world.on_root(lambda: _predates_screening(resumed))

    given_loss = _given_loss(given)
    has_labels = True if declarations_of(given_loss).predicts == "label" else None
    topology = world.on_root(lambda: _topology(given, data, network, world.size), "the graph")
    allreduce = AllReduce(world, topology)
    with world.privacy(masked, private, out):
        profile = TableProfile(data, allreduce, len(data.per_agent) or 1, has_labels, keep=True)
        loss, loss_reason = _choose_loss(profile)
        are_labels_settled = data.positive or profile.roles.target in profile.roles.categorical
        if (has_labels or not given_loss) and not are_labels_settled:
            require_same_labels(profile, is_classifier=has_labels or loss == "logistic")
        left_out = _columns_to_leave_out(profile)
    codes = [name for name in _undeclared(profile) if profile.column_profiles[name].hint is ColumnHint.CODE]

    values = _with_defaults(given, {"problem": {"loss": loss}, "ambiguity": _default_ball(given_loss or loss)})
    if not is_earlier_run:
        flags = {"flag_scale": _FLAG_SCALE if data.standardize else None}
        values = _with_defaults(values, {"problem": {"intervals": True}, "data": {"screen": True}, "ambiguity": flags})
    columns = _column_keys(data, left_out, codes)
    config = settle(lambda: load(values | {"data": values["data"] | columns}), "the config")
    config = site.apply_to(config, world)

    lines = [("read", reading) for reading in profile.readings]
    if isinstance(config.problem, DroSection):
        name = config.problem.loss.name
        lines.append(
            ("target", f"{profile.roles.target}: the {name} loss, {loss_reason if name == loss else 'as set'}")
        )
    lines.append(("agents", _describe_agents(config)))
    lines += _describe_columns(config, profile, left_out, codes)
    lines += _describe_ball(config)
    return config, lines


# What the user gave


def from_command(tables: list[Path], keys: Mapping[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """`keys` are those of `data` that the command has options for."""
    files = {"file": str(tables[0])} if len(tables) == 1 else {"files": list(map(str, tables))}
    columns = {key: name_or_position(name) for key, name in keys.items()}
    return with_excluded(with_overrides({"data": files | columns}, overrides), columns.get("exclude") or [])


def with_excluded(given: dict[str, Any], columns: Sequence[Any]) -> dict[str, Any]:
    """The key `data.exclude` adds to the argument of that name."""
    data = validated(DataSection, given.get("data"), (), "data")
    excluded = dict.fromkeys([*columns, *(data.exclude or [])])
    return given | {"data": given["data"] | {"exclude": list(excluded)}}


def _checked(given: dict[str, Any]) -> tuple[dict[str, Any], DataSection, NetworkSection | None]:
    """With the defaults that need no table; and checked, the two sections that profiling needs."""
    given = _with_defaults(given, {"data": {"missing": "impute", "standardize": True}})
    data = validated(DataSection, given["data"], (), "data")
    if data.target is None:
        raise InputError("data.target: Name the column to predict.")
    given = _with_defaults(given, {"network": _default_network(given.get("network"), data)})
    network = None if given["network"] is None else validated(NetworkSection, given["network"], (), "network")
    return given, data, network


def name_or_position(column: Any) -> Any:
    """A number is a position, unless a column has it for a name."""
    if isinstance(column, list):
        return list(map(name_or_position, column))
    return int(column) if column and re.fullmatch(r"0|-?[1-9]\d*", column) else column


def _given_loss(given: dict[str, Any]) -> Any:
    """The name of the loss, if the user gave one. It has not been checked."""
    problem = given.get("problem")
    loss = problem.get("loss") if isinstance(problem, dict) else None
    return loss.get("name") if isinstance(loss, dict) else loss


def _require_resumable(
    out: Path, data: DataSection, network: NetworkSection | None, private: bool, world: World
) -> None:
    """As far as it bears on what profiling sends. The other settings are compared once they have been chosen."""
    sections = {"data": {"min_rows": data.min_rows}, "network": network and network.model_dump()}
    check = ResumeCheck(data, private, world)
    settings = fingerprint.of_sections(to_plain(sections))
    check.require_resumable(out, settings, lambda key: key.startswith(("network.", "data.min_rows")))


def _predates_screening(out: Path) -> bool:
    """Such a run carries on as it began: with no scales for its levels, no screening and no intervals."""
    data = folder.stored_section(out, "data")
    return bool(data) and "screen" not in data


def _topology(given: dict[str, Any], data: DataSection, network: NetworkSection | None, ranks: int) -> Topology:
    """The graph over which the agents' tables are profiled, if each has one."""
    if not data.per_agent:
        if network and network.masked:
            raise InputError(ONE_TABLE_MASKED)
        return Topology()
    require_agent_per_rank(ranks, len(data.per_agent))
    if not network:
        return Topology()
    seed = given.get("seed")
    if type(seed) is not int or seed < 0:
        seed = 0  # A bad seed is refused with the whole config.
    graph = network.graph(seed, data.agents)
    if len(graph) != data.agents:
        raise InputError(f"data.files lists {data.agents} files, but the network has {len(graph)} agents.")
    return Topology.of(graph, network.conditions(graph, seed))


# The choices


def _with_defaults(given: Any, defaults: Any) -> Any:
    """Nested dicts merged, in which what was given prevails."""
    if not (isinstance(given, dict) and isinstance(defaults, dict)):
        return given
    return defaults | {key: _with_defaults(value, defaults.get(key)) for key, value in given.items()}


def _default_network(given: Any, data: DataSection) -> dict[str, str] | None:
    """A tree takes the fewest rounds, but masks need a graph that stays connected without any one agent."""
    if not isinstance(given, dict):
        has_sites = len(data.per_agent) > 1 or data.site is not None
        return {"topology": "tree"} if has_sites else None
    if "edges" in given or "file" in given:
        return {}
    return {"topology": "ring" if given.get("masked") else "tree"}


def _default_ball(loss: Any) -> dict[str, Any]:
    """docs/reference/performance.md has the measurements behind it."""
    order = declarations_of(loss).smooth_order or 1
    return {"radius": "auto", "refine": True, "validation": "folds", "order": order, "support": "none"}


def _choose_loss(profile: TableProfile) -> tuple[str, str]:
    """Its name, and the reason."""
    target = profile.roles.target
    assert target is not None
    kind = profile.column_profiles[target].kind
    if profile.data.positive or target in profile.roles.categorical or kind is ColumnKind.CATEGORY:
        return "logistic", "as it holds labels"
    if kind in (ColumnKind.DATES, ColumnKind.TEXT, ColumnKind.EMPTY):
        source = (profile.data.files or [profile.data.file or "the table"])[0]
        raise SharedInputError(f"{source}, column '{target}': it holds {kind}, so it cannot be the target.")
    if len(profile.distinct_labels([target], 2)[target] or ()) == 2:
        return "logistic", "as it has two values"
    return "squared", "as it holds numbers; for classes, add --set problem.loss=logistic"


def _undeclared(profile: TableProfile) -> list[str]:
    """The features that the user has said nothing about."""
    if profile.data.features is not None:
        return []
    return [name for name in profile.roles.features if name not in profile.roles.categorical]


def _columns_to_leave_out(profile: TableProfile) -> dict[str, str]:
    """Each column that would not serve as a feature, and why."""
    roles = profile.roles
    in_use = {*roles.transforms, *(name for pair in roles.interactions for name in pair)}
    reasons = {}
    for name in [name for name in _undeclared(profile) if name not in in_use]:
        column = profile.column_profiles[name]
        if column.kind in (ColumnKind.DATES, ColumnKind.EMPTY):
            reasons[name] = column.kind
        elif column.kind is ColumnKind.TEXT or column.hint in (ColumnHint.ID, ColumnHint.DATE):
            reasons[name] = column.hint or column.kind
    return reasons


def _column_keys(data: DataSection, left_out: dict[str, str], codes: list[str]) -> dict[str, Any]:
    """The keys of `data` that carry the choices. Unless the user named one, the first id is kept for `predict`."""
    new_id = None
    if data.id is None:
        new_id = next((name for name, reason in left_out.items() if reason == ColumnHint.ID), None)
    return {
        "id": data.id if new_id is None else new_id,
        "exclude": [*(data.exclude or []), *(name for name in left_out if name != new_id)] or None,
        "categorical": [*(data.categorical or []), *codes] or None,
    }


# The report


def _describe_agents(config: Config) -> str:
    assert config.data
    if not config.method.distributed:
        return "one, which holds all the rows"
    if config.data.site is not None:
        return "one for each site; to pool their rows, which is quicker, add --set network="
    return f"{len(config.data.files)}, one for each file" if config.data.files else "as set"


def _describe_columns(
    config: Config, profile: TableProfile, left_out: dict[str, str], codes: list[str]
) -> Iterator[Line]:
    data = config.data
    target = profile.roles.target
    assert data and target is not None
    columns = profile.column_profiles
    features = [name for name in profile.roles.features if name not in left_out]

    def is_numeric(name: str) -> bool:
        is_declared_category = name in profile.roles.categorical or name in codes
        return not is_declared_category and columns[name].kind in (ColumnKind.NUMBERS, ColumnKind.MIXED)

    def filled_cells(name: str) -> int:
        return columns[name].numbers + columns[name].words

    if numbers := [name for name in features if is_numeric(name)]:
        yield "numbers", listed(numbers) + (", standardised" if data.standardize else "")
    if categories := [name for name in features if not is_numeric(name)]:
        yield "categories", f"{listed(categories)}, with a column for each level but the commonest"
    derived = [f"{function}({name})" for name, function in profile.roles.transforms.items()]
    if derived := [*derived, *map("*".join, profile.roles.interactions)]:
        yield "derived", listed(derived)
    for name, reason in left_out.items():
        yield "left out", f"{name}: {reason}" + (", kept for predict" if name == data.id else "")
    if left_out:
        yield "", "To keep one, name it in --set data.categorical, or if it holds numbers, list --set data.features"
    with_gaps = sorted((name for name in features if columns[name].gaps), key=filled_cells)
    if with_gaps and data.missing == "impute":
        gaps = [f"{name} ({filled_cells(target) - filled_cells(name):,})" for name in with_gaps]
        yield "missing", f"in {listed(gaps, 5)}: a number gets the mean, and a category a level of its own"


def _describe_ball(config: Config) -> Iterator[Line]:
    ball = config.ambiguity
    assert ball
    support = ball.support if isinstance(ball.support, str) else "as set"
    yield "ball", f"order {ball.order}, norm {ball.norm}, support {support}"
    if ball.radius != "auto":
        yield "radius", f"{ball.radius:g}, as set"
    elif ball.validation == "sites":
        yield "radius", "by holding out each site"
    else:
        yield "radius", f"by holding out each of {ball.folds} folds"
