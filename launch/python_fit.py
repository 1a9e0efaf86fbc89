"""`netdro.fit`: the command of that name, for data frames as well as files."""

import os
from collections.abc import Mapping, Sequence, Set
from pathlib import Path
from typing import Any

from ..common.errors import InputError, suggestion
from ..network.world import World
from . import api, site_settings
from .config.fields import Section, to_plain
from .config.schema import Config
from .fit import config_for, with_excluded
from .result import Result
from .store import fingerprint

Column = str | int
_PARTLY_CHOSEN = ("problem", "ambiguity", "network")


def fit(
    tables: Any,
    target: Column,
    *,
    site: Column | None = None,
    exclude: Column | Sequence[Column] = (),
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **sections: Any,
) -> Result:
    """Fit a robust linear model to tables as they are, with every choice that `netdro fit` makes.

    `tables` is a data frame or a file, a list with one for each site, or a dict from the sites' names to data frames.
    `sections` are those of a config, such as ambiguity={"radius": 0.1}, and override the choices. Nothing is printed.
    Under mpirun every rank must make the same call, but may pass None for a site that it does not host.
    """
    with api.calling(out, resume, overwrite) as world:

        def settings() -> dict[str, Any]:
            given = {name: _given_keys(name, section) for name, section in sections.items()}
            data = _source_keys(tables) | to_plain({"target": target, "site": site}) | (given.get("data") or {})
            excluded = to_plain([] if exclude is None else list(exclude) if isinstance(exclude, Set) else exclude)
            return with_excluded(given | {"data": data}, excluded if isinstance(excluded, list) else [excluded])

        given = world.on_all_ranks(settings)
        own = _site_settings(world, given, {"out": out is not None, "resume": resume, "overwrite": overwrite})
        folder = None if out is None else Path(out)
        config, choices = config_for(lambda: given, own, world, folder, folder if resume else None, is_local=True)
        notes = [f"Left out {text}." for label, text in choices if label == "left out"]
        if folder is None:
            return api.run(config, world, notes=notes)
        return api.run_into(config, world, folder, resume=resume, overwrite=overwrite, notes=notes)


def _given_keys(name: str, section: Any) -> Any:
    """As plain values. A key set to None stays, as it takes a choice back. A typed section's defaults do not."""
    if name not in Config.model_fields:
        raise InputError(f"fit: a config has no section '{name}'. {suggestion(name, Config.model_fields)}")
    if isinstance(section, Section) and name in _PARTLY_CHOSEN:
        section = {key: getattr(section, key) for key in section.model_fields_set}
    if isinstance(section, Mapping):
        return dict.fromkeys(section) | to_plain(section)
    if name == "data" and section is not None:
        raise InputError("fit: data must be a dict of that section's keys. The tables are the first argument.")
    return to_plain(section)


def _source_keys(tables: Any) -> dict[str, Any]:
    def is_file(table: Any) -> bool:
        return isinstance(table, str | os.PathLike)

    if isinstance(tables, list | tuple) and len(tables) == 1:
        (tables,) = tables
    if isinstance(tables, Mapping):
        if not all(table is None or getattr(table, "ndim", None) == 2 for table in tables.values()):
            raise InputError(
                "fit: a dict must give a data frame for each site. For columns, pass pandas.DataFrame(it)."
            )
        return {"tables": {str(name): table for name, table in tables.items()}}
    if not isinstance(tables, list | tuple):
        return {"file": os.fspath(tables)} if is_file(tables) else {"table": tables}
    if tables and all(map(is_file, tables)):
        return {"files": list(map(os.fspath, tables))}
    if any(map(is_file, tables)):
        raise InputError("fit: give all the tables as files, or all as data frames.")
    return {"tables": list(tables)}


def _site_settings(world: World, given: dict[str, Any], arguments: Mapping[str, Any]) -> site_settings.SiteSettings:
    """Checks that all ranks were given the same, but for the tables themselves."""
    if world.size == 1:
        return site_settings.SiteSettings()
    data = dict(given["data"])
    tables = data.pop("tables", ())
    data.pop("table", None)
    sites = list(tables) if isinstance(tables, Mapping) else len(tables)
    site_settings.require_same(world, {**arguments, "the list of tables": sites})
    return site_settings.from_facts(world, fingerprint.of_values(given | {"data": data}))
