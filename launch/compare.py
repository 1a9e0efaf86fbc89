"""Several algorithms on one problem, one network and one set of seeds."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError, SharedInputError
from ..network.world import World
from . import api, series
from .config import yaml_text
from .config.loading import find, with_overrides
from .config.schema import Config
from .curves import Curve, CurveRecorder
from .method_choice import load
from .result import Result
from .site_settings import SiteSettings
from .store import folder
from .store.message_log import LogFiles

_COLUMNS = (
    *("algorithm", "seed", "status", "objective", "lower_bound", "distance", "rounds", "messages", "bytes"),
    *("simulated_seconds", "seconds", "folder", "reason"),
)
_PRINTED = {"objective": ".7g", "distance": ".1e", "rounds": ",", "bytes": ",", "simulated_seconds": ".4g"}


@dataclass(frozen=True)
class _Entrant:
    text: str
    label: str
    configs: list[Config | str]
    """For each seed; or why the algorithm does not suit."""


def compare(
    source: str,
    algorithms: Sequence[str],
    repeats: int,
    overrides: Sequence[str],
    out: Path | None,
    site: SiteSettings,
    world: World,
) -> None:
    """Writes a run folder for each algorithm and seed, two tables and a figure."""
    entrants, seeds, plain = world.on_root(lambda: _plan(source, algorithms, repeats, overrides))
    with series.claimed(out, f"{Path(source).stem}-compare", world) as target:
        _run_all(entrants, seeds, site.apply_to(plain, world), target, site, world)


def _run_all(
    entrants: list[_Entrant], seeds: range, plain: Config, target: Path, site: SiteSettings, world: World
) -> None:
    reference, say = _reference(plain, world, target), print if world.rank == 0 else lambda *_, **__: None
    if plain.is_logged:  # Each run has a log of its own.
        world.log.write_to((logs := LogFiles(target)).add, world.rank)
        logs.write_summaries()
        world.log.hold()
    if reference:
        say(f"The optimum lies between {reference.lower_bound:.10g} and {reference.objective:.10g}.\n")
    width = max(len(label) for label in ["algorithm", *(entrant.label for entrant in entrants)])
    say(f"{'algorithm':<{width}}  seed  {'status':<11}", *(f"{name.removesuffix('_seconds'):>11}" for name in _PRINTED))
    rows, curves = list[dict[str, Any]](), {entrant.label: list[Curve]() for entrant in entrants}
    for entrant in entrants:
        for seed, config in zip(seeds, entrant.configs, strict=True):
            row, curve = _run(config, site, world, target / f"run-{len(rows)}", reference)
            rows.append({"algorithm": entrant.text, "seed": seed} | row)
            curves[entrant.label] += [curve] if curve else []
            cells = (f"{'-' if row.get(key) is None else format(row[key], form):>11}" for key, form in _PRINTED.items())
            start = f"{entrant.label:<{width}}  {seed:>4}  {row['status']:<11}"
            say(start, *([row["reason"]] if "reason" in row else cells), flush=True)
            if world.rank == 0:
                folder.write_table(target / "compare.csv", [(key, [own.get(key) for own in rows]) for key in _COLUMNS])
    if all("reason" in row for row in rows):
        raise SharedInputError(rows[0]["reason"])
    if world.rank == 0:
        _write_curves(target, curves, reference)
    say(f"\nSaved in {target}: compare.csv, compare.png and .pdf, curves.csv, and a folder for each run.")


def _plan(
    source: str, algorithms: Sequence[str], repeats: int, overrides: Sequence[str]
) -> tuple[list[_Entrant], range, Config]:
    """Also gives the config with the method that it would get by default.

    A network gets a clock, unless it is masked: simulated times show how many rows each agent has.
    """
    given = with_overrides(yaml_text.read(find(source), source), overrides)
    network = given.get("network") if isinstance(given, dict) else None
    wants_clock = isinstance(network, dict) and network.get("clock") is None and not network.get("masked")
    common = [*overrides, *["network.clock={}"] * wants_clock]
    common += ["ambiguity.validation="] * (isinstance(given, dict) and "ambiguity" in given)
    limit = [override for override in overrides if override.startswith("algorithm.time_limit=")]
    plain = load(source, [*common, "algorithm={}", *limit])
    if plain.ambiguity and plain.ambiguity.radius == "auto":
        raise InputError(
            "compare needs one problem, but radius auto solves many. "
            "Pass the radius that a run chose, as in --set ambiguity.radius=0.1 --set ambiguity.radii="
        )
    seeds, sections = range(plain.seed, plain.seed + repeats), [_section(text) for text in algorithms]
    labels = [_label(section) for section in sections]
    for text in (text for text, count in Counter(algorithms).items() if count > 1):
        raise InputError(f"{text} is listed twice. For several seeds, pass --repeats.")
    entrants = []
    for text, section, label in zip(algorithms, sections, labels, strict=True):
        own = [f"algorithm={json.dumps(section, ensure_ascii=False)}", *common]
        configs = [series.config_or_reason(source, [*own, f"seed={seed}"]) for seed in seeds]
        entrants.append(_Entrant(text, label if labels.count(label) == 1 else text, configs))
    return entrants, seeds, plain


def _section(text: str) -> dict[str, Any]:
    """A Python file is looked for here, and then beside the config."""
    section = yaml_text.parse(text, text) if text.lstrip().startswith("{") or ": " in text else text
    if isinstance(section, str):
        section = {"python" if ":" in section else "name": section}
    if not isinstance(section, dict):
        raise InputError(f"{text}: expected an algorithm's name, FILE.py:NAME, or keys such as {{name: admm}}.")
    file, colon, name = str(section.get("python", "")).rpartition(":")
    return section | {"python": f"{Path(file).resolve()}:{name}"} if colon and Path(file).is_file() else section


def _label(section: dict[str, Any]) -> str:
    name = str(section.get("python", section.get("name", "default"))).rpartition(":")[2]
    keys = {key: value for key, value in section.items() if key not in ("name", "python")}
    keys |= keys.pop("options") if isinstance(keys.get("options"), dict) else {}
    return ", ".join([name, *(f"{key} {value}" for key, value in keys.items())])


def _reference(config: Config, world: World, out: Path) -> Result | None:
    """A close solve by the default method. There is none where each run has a problem of its own."""
    if not config.method.splits_cost or (config.ambiguity and config.ambiguity.clusters):
        return None
    algorithm = config.algorithm.changed(tolerance=config.method.finest)
    network = config.network and config.network.changed(directed=False)
    try:
        result = api.run(config.changed(algorithm=algorithm, network=network), world, out=out)
    except SharedInputError:  # Each run will say for itself what does not suit it.
        return None
    return result if result.certified and None not in (result.objective, result.lower_bound) else None


def _run(
    config: Config | str, site: SiteSettings, world: World, out: Path, reference: Result | None
) -> tuple[dict[str, Any], Curve | None]:
    """Its row of the table, and its curve with distances in the place of the objective."""
    result = series.result_or_reason(config, site, world, out, curves := CurveRecorder())
    if isinstance(result, str):
        return {"status": series.UNSUITABLE, "reason": result}, None
    assert isinstance(config, Config)
    if len(result.classes) > 2:
        raise SharedInputError("compare needs one problem, but each label has its own. Set data.positive to one.")
    row = {name: getattr(result, name, None) for name in _COLUMNS[2:-1]} | {"folder": out.name}
    row["messages"], row["bytes"] = np.sum([(own.messages_sent, own.bytes_sent) for own in result.agents], axis=0)
    if result.objective is None:
        return row, None
    best = reference or result
    optimum = result.objective if best.lower_bound is None else best.lower_bound
    with api.privacy(site.apply_to(config, world), world, out):
        curve = curves.curve(result, optimum)
    distances = np.abs(curve.objective - optimum) / (abs(best.objective or 0.0) or 1.0)
    return row | {"distance": distances[-1]}, curve._replace(objective=distances)


def _write_curves(target: Path, curves: dict[str, list[Curve]], reference: Result | None) -> None:
    from .report import comparison_plots, figures

    owners = [(label, run) for label, own in curves.items() for run, curve in enumerate(own) for _ in curve.rounds]
    table: Array = np.hstack([np.empty((4, 0)), *(curve for own in curves.values() for curve in own)])
    columns = [("algorithm", [label for label, _ in owners]), ("repeat", [run for _, run in owners])]
    folder.write_table(target / "curves.csv", [*columns, *zip([*Curve._fields[:3], "distance"], table, strict=True)])
    arrays = {label: [np.array(curve) for curve in own] for label, own in curves.items()}
    figures.save(comparison_plots.comparison_figure(arrays, reference and reference.gap), target / "compare")
