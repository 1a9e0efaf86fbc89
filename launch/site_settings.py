"""All ranks must be given the same settings, but for `data.min_rows` and `network.log`, which are each site's own."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.errors import InputError, SharedInputError
from ..network.privacy import Cleartext
from ..network.world import World
from .config import yaml_text
from .config.data import DataSection
from .config.fields import Count, Section
from .config.loading import bundled_names, find, validated, with_overrides
from .config.network import NetworkSection
from .config.schema import Config
from .store import fingerprint

_MIN_ROWS, _LOG = "data.min_rows", "network.log"


class _Own(Section):
    min_rows: Count | None = None
    log: bool = False


@dataclass(frozen=True)
class SiteSettings:
    """This rank's values of the two keys. None stands for one on which all ranks agree, so that the config has it."""

    min_rows: int | None = None
    """It is 1 where only other ranks set the key. That refuses nothing, and has all take the same steps."""
    strictest: int | None = None
    """The highest `min_rows` of any rank, for a process that reads all the tables."""
    log: bool | None = None

    @property
    def reminder(self) -> str:
        """A last line for the summary, as the stored config is rank 0's."""
        keys = " and ".join(key for key, value in self._own.items() if value is not None)
        return f"\nThe stored config lacks the other ranks' own {keys}. They must set that in every run." * bool(keys)

    @property
    def _own(self) -> dict[str, int | None]:
        return {_MIN_ROWS: self.min_rows, _LOG: self.log}

    def data(self, data: DataSection, pooled: bool = False) -> DataSection:
        return data if self.min_rows is None else data.changed(min_rows=self.strictest if pooled else self.min_rows)

    def network(self, network: NetworkSection | None) -> NetworkSection | None:
        if self.log and not network:
            raise InputError(f"{_LOG}: there is no network, so one process reads all the data. Remove the key.")
        return network if self.log is None or not network else network.changed(log=self.log)

    def require_sweepable(self, key: str) -> None:
        """For a key that a sweep is to set on all ranks."""
        for own, value in self._own.items():
            if value is not None and key in (own, own.partition(".")[0]):
                raise SharedInputError(
                    f"{key} cannot be swept, as the ranks set {own} differently. Remove those settings."
                )

    def apply_to(self, config: Config, world: World) -> Config:
        """Every rank must ask."""

        def changed() -> Config:
            if self.min_rows and not config.data:
                raise InputError(f"{_MIN_ROWS}: a problem of kind {config.problem.kind} takes no 'data'.")
            data = config.data and self.data(config.data, pooled=not config.method.distributed)
            return config.changed(data=data, network=self.network(config.network))

        return config if self == SiteSettings() else world.on_all_ranks(changed)


def require_same(world: World, facts: Mapping[str, Any]) -> None:
    """Refuses the first fact in which some rank differs from rank 0. Every rank must ask."""
    _compare(world.allgather({key: str(value) for key, value in facts.items()}, Cleartext.SETTINGS))


def _compare(ranks: list[dict[str, str]]) -> None:
    first, *others = ranks
    for rank, facts in enumerate(others, start=1):
        for key in {**first, **facts}:
            if key in (_MIN_ROWS, _LOG) or first.get(key) == facts.get(key):
                continue
            values = f"{first.get(key, 'unset')} on rank 0, and {facts.get(key, 'unset')} on rank {rank}"
            shown = f"differs between ranks 0 and {rank}" if "sha256:" in values else f"is {values}"
            raise SharedInputError(
                f"{key} {shown}. The ranks solve one problem together, so all must pass the same. "
                f"Only {_MIN_ROWS} and {_LOG} may differ."
            )


def from_facts(world: World, facts: dict[str, str]) -> SiteSettings:
    """`facts` are this rank's keys, with their values as JSON. Every rank must ask."""
    ranks = world.allgather(facts, Cleartext.SETTINGS)
    _compare(ranks)
    sites = world.on_all_ranks(lambda: [_own_in(each, rank) for rank, each in enumerate(ranks)])
    site, floors, logs = sites[world.rank], {each.min_rows for each in sites}, {each.log for each in sites}
    log = site.log if len(logs) > 1 else None
    if len(floors) == 1:
        return SiteSettings(log=log)
    return SiteSettings(site.min_rows or 1, max(floor or 1 for floor in floors), log)


def _own_in(facts: dict[str, str], rank: int) -> _Own:
    texts = {key.partition(".")[2]: facts.get(key, "null") for key in (_MIN_ROWS, _LOG)}
    values = {key: text if text.startswith("sha256:") else json.loads(text) for key, text in texts.items()}
    return validated(_Own, values, (), f"rank {rank}")


def from_command(
    world: World, arguments: Mapping[str, Any], source: Any, overrides: Sequence[str], any_folder: bool = False
) -> SiteSettings:
    """Compares the ranks' arguments, and then the keys in their config files and overrides. Every rank must ask.

    A rank that has no file at `source` takes rank 0's, if it named the same path or `any_folder` will do. A command
    that reads no config has None for a source.
    """
    if world.size == 1:
        return SiteSettings()
    require_same(world, {**arguments, "the config file": source and Path(source).name})

    def read() -> Any:
        return {} if source is None else yaml_text.read(find(source), str(source))

    first_source, first = world.on_root(lambda: (source, read()), "the config")
    exists = source is not None and (Path(source).is_file() or source in bundled_names())
    has_copy = world.rank > 0 and (exists or (source != first_source and not any_folder))
    values = world.on_all_ranks(lambda: with_overrides(read() if has_copy else first, overrides))
    return from_facts(world, fingerprint.of_values(values))
