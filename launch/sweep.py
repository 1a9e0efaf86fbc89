"""Solving one config at several values of one key."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import SharedInputError
from ..network.world import World
from . import series
from .config.schema import Config
from .result import Result
from .site_settings import SiteSettings
from .store import folder


class Row(NamedTuple):
    status: str = series.UNSUITABLE
    objective: float | None = None
    lower_bound: float | None = None
    rounds: int | None = None
    seconds: float | None = None
    names: Sequence[str] = ()
    x: Array | None = None
    reason: str | None = None
    """Why it was not run."""


def sweep(
    source: str,
    key: str,
    values: Sequence[str],
    overrides: Sequence[str],
    out: Path | None,
    site: SiteSettings,
    world: World,
) -> bool:
    """Writes a run folder for each value, a table and a plot. Says whether all were solved.

    A value that the problem does not suit is marked, and the others go on. One that is no value of the key is an error.
    """
    configs = world.on_root(lambda: [series.config_or_reason(source, [*overrides, f"{key}={own}"]) for own in values])
    with series.claimed(out, f"{Path(source).stem}-sweep", world) as target:
        return _run_all(configs, key, values, target, site, world)


def _run_all(
    configs: list[Config | str], key: str, values: Sequence[str], target: Path, site: SiteSettings, world: World
) -> bool:
    results = list[Row]()
    width = max(map(len, [key, *values]))
    if world.rank == 0:
        print(f"{key:<{width}}  {'status':<11} {'objective':>13} {'lower bound':>13} {'rounds':>7}")
    for index, (value, config) in enumerate(zip(values, configs, strict=True)):
        guess = results[-1].x if results and key == "ambiguity.radius" and results[-1].status == "optimal" else None
        results.append(row := _row(series.result_or_reason(config, site, world, target / f"run-{index}", guess=guess)))
        if world.rank == 0:
            bounds = (f"{'-' if end is None else f'{end:.7g}':>13}" for end in (row.objective, row.lower_bound))
            cells = [row.reason] if row.reason else [*bounds, f"{row.rounds:>7}"]
            print(f"{value:<{width}}  {row.status:<11}", *cells, flush=True)
            _write_table(target / "sweep.csv", key, values, results)
    if all(row.reason for row in results):
        raise SharedInputError(str(results[0].reason))
    if world.rank == 0:
        _draw(target, key, values, results)
        print(f"\nSaved in {target}: sweep.csv, sweep.png, and a run folder for each value that suits.")
    return all(result.status == "optimal" for result in results)


def _row(result: Result | str) -> Row:
    if isinstance(result, str):
        return Row(reason=result)
    return Row(**{name: getattr(result, name) for name in Row._fields[:-1]})


def _entries(results: list[Row]) -> dict[str, list[float]]:
    """Each variable's value in each run, which may not all have the same variables."""
    runs = [dict(zip(run.names, [] if run.x is None else run.x.tolist(), strict=False)) for run in results]
    return {name: [run.get(name, np.nan) for run in runs] for own in runs for name in own}


def _write_table(path: Path, key: str, values: Sequence[str], results: list[Row]) -> None:
    fields = ("status", "objective", "lower_bound", "rounds", "seconds")
    columns = [(key, values[: len(results)]), *((name, [getattr(run, name) for run in results]) for name in fields)]
    reasons = [("reason", [run.reason for run in results])] * any(run.reason for run in results)
    folder.write_table(path, [*columns, *_entries(results).items(), *reasons])


def _draw(target: Path, key: str, values: Sequence[str], results: list[Row]) -> None:
    from .report import comparison_plots, figures

    marked = [value + "\n(unsuitable)" * bool(run.reason) for value, run in zip(values, results, strict=True)]
    ends = {name: [getattr(run, name) for run in results] for name in ("objective", "lower_bound", "rounds")}
    figures.save(comparison_plots.sweep_figure(key, values, marked, ends, _entries(results)), target / "sweep", ["png"])
