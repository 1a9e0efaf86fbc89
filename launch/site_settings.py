"""Checking that all ranks were given the same settings.

Only `data.min_rows` and `network.log` may differ, as each site decides them for itself. The config that the ranks
share is rank 0's, so each rank puts its values of those two back in. Every function that takes a world is collective.
"""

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
from .store.fingerprint import DIGEST_PREFIX, Fingerprint

_MIN_ROWS = "data.min_rows"
_LOG = "network.log"


class _SiteKeys(Section):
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
        keys = " and ".join(self._differing_keys)
        return (
            f"\nThe stored config lacks the other ranks' own {keys}. They must set that in every run." if keys else ""
        )

    @property
    def _differing_keys(self) -> list[str]:
        return [key for key, value in ((_MIN_ROWS, self.min_rows), (_LOG, self.log)) if value is not None]

    def data(self, data: DataSection, pooled: bool = False) -> DataSection:
        """The section with this site's `min_rows`, or with the strictest if one process reads all the tables."""
        if self.min_rows is None:
            return data
        return data.changed(min_rows=self.strictest if pooled else self.min_rows)

    def network(self, network: NetworkSection | None) -> NetworkSection | None:
        """The section with this site's `log`."""
        if self.log and not network:
            raise InputError(f"{_LOG}: there is no network, so one process reads all the data. Remove the key.")
        return network if self.log is None or not network else network.changed(log=self.log)

    def require_sweepable(self, key: str) -> None:
        """A sweep sets its key on all ranks, so it must not replace what a site has set."""
        for site_key in self._differing_keys:
            if key in (site_key, site_key.partition(".")[0]):
                raise SharedInputError(
                    f"{key} cannot be swept, as the ranks set {site_key} differently. Remove those settings."
                )

    def apply_to(self, config: Config, world: World) -> Config:
        def changed() -> Config:
            if self.min_rows and not config.data:
                raise InputError(f"{_MIN_ROWS}: a problem of kind {config.problem.kind} takes no 'data'.")
            data = config.data and self.data(config.data, pooled=not config.method.distributed)
            return config.changed(data=data, network=self.network(config.network))

        return config if self == SiteSettings() else world.on_all_ranks(changed)


def from_command(
    world: World, arguments: Mapping[str, Any], source: Any, overrides: Sequence[str], any_folder: bool = False
) -> SiteSettings:
    """Compares the ranks' arguments, and then the keys in their config files and overrides.

    A rank that has no file at `source` takes rank 0's, if it named the same path or `any_folder` will do. A command
    that reads no config has None for a source.
    """
    if world.size == 1:
        return SiteSettings()
    require_same(world, {**arguments, "the config file": source and Path(source).name})

    def read() -> Any:
        return {} if source is None else yaml_text.read(find(source), str(source))

    root_source, root_values = world.on_root(lambda: (source, read()), "the config")
    exists = source is not None and (Path(source).is_file() or source in bundled_names())
    reads_locally = world.rank > 0 and (exists or (source != root_source and not any_folder))
    values = world.on_all_ranks(lambda: with_overrides(read() if reads_locally else root_values, overrides))
    return from_facts(world, fingerprint.of_values(values))


def from_facts(world: World, local: Fingerprint) -> SiteSettings:
    """Compares the fingerprints of the ranks' configs, of which `local` is this rank's."""
    by_rank = world.allgather(local, Cleartext.SETTINGS)
    _require_equal(by_rank)
    sites = world.on_all_ranks(lambda: [_site_keys(settings, rank) for rank, settings in enumerate(by_rank)])
    this_site = sites[world.rank]
    log = this_site.log if any(site.log != this_site.log for site in sites) else None
    if all(site.min_rows == this_site.min_rows for site in sites):
        return SiteSettings(log=log)
    return SiteSettings(this_site.min_rows or 1, max(site.min_rows or 1 for site in sites), log)


def require_same(world: World, arguments: Mapping[str, Any]) -> None:
    """Refuses the first argument in which some rank differs from rank 0."""
    _require_equal(world.allgather({key: str(value) for key, value in arguments.items()}, Cleartext.SETTINGS))


def _require_equal(by_rank: list[Fingerprint]) -> None:
    root, *others = by_rank
    for rank, other in enumerate(others, start=1):
        for key in root | other:
            if key in (_MIN_ROWS, _LOG) or root.get(key) == other.get(key):
                continue
            values = f"{root.get(key, 'unset')} on rank 0, and {other.get(key, 'unset')} on rank {rank}"
            difference = f"differs between ranks 0 and {rank}" if DIGEST_PREFIX in values else f"is {values}"
            raise SharedInputError(
                f"{key} {difference}. The ranks solve one problem together, so all must pass the same. "
                f"Only {_MIN_ROWS} and {_LOG} may differ."
            )


def _site_keys(settings: Fingerprint, rank: int) -> _SiteKeys:
    def value(key: str) -> Any:
        text = settings.get(key, "null")
        return text if text.startswith(DIGEST_PREFIX) else json.loads(text)

    return validated(_SiteKeys, {"min_rows": value(_MIN_ROWS), "log": value(_LOG)}, (), f"rank {rank}")
