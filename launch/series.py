"""Several runs of one config in one folder: `sweep` varies a key, and `compare` the algorithm and the seed.

Rank 0 loads all the configs before anything runs. Each run then gets a folder and a row of a table. A config that does
not suit its problem is marked in the table, and the others go on. Every rank must call `sweep` and `compare`.
"""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..common.arrays import Array
from ..common.errors import InputError, SharedInputError, UnsuitedError
from ..common.text import counted
from ..network.world import World
from . import api
from .config import yaml_text
from .config.loading import find, with_overrides
from .config.schema import Config
from .curves import Charge, Curve, CurveRecorder
from .method_choice import load
from .result import Result
from .runner import Callback
from .side_by_side import RadiusSweep
from .site_settings import SiteSettings
from .store import folder
from .store.message_log import LogFiles

_RESULT_FIELDS = ("status", "objective", "lower_bound", "rounds", "simulated_seconds", "seconds", "names", "x")


@dataclass
class _Series:
    out: Path
    site: SiteSettings
    world: World
    rows: list[dict[str, Any]] = field(default_factory=list)
    """For each run so far, some fields of its result, or the `reason` why it did not suit."""

    def run(
        self,
        config: Config | str,
        callback: Callback | None = None,
        guess: Array | None = None,
        sweep: RadiusSweep | None = None,
    ) -> Result | None:
        """Solve into the next run's folder, and add its row. None if the config does not suit."""
        out = self.out / f"run-{len(self.rows)}"
        outcome = config
        if isinstance(outcome, Config):
            try:
                outcome = api.run_into(self.for_site(outcome), self.world, out, callback, guess=guess, sweep=sweep)
            except SharedInputError as error:
                outcome = str(error)
        if isinstance(outcome, str):
            self.rows.append({"status": "unsuitable", "reason": outcome})
            return None
        self.rows.append({name: getattr(outcome, name) for name in _RESULT_FIELDS} | {"folder": out.name})
        return outcome

    def for_site(self, config: Config) -> Config:
        return self.site.apply_to(config, self.world)

    def say(self, *cells: str) -> None:
        if self.world.rank == 0:
            print(*cells, flush=True)

    def say_last_row(self, start: str, formats: dict[str, str], widths: Sequence[int]) -> None:
        row = self.rows[-1]
        cells = ["-" if row.get(name) is None else format(row[name], form) for name, form in formats.items()]
        figures = [row["reason"]] if "reason" in row else map(str.rjust, cells, widths)
        self.say(f"{start}  {row['status']:<11}", *figures)

    def columns(self, *names: str) -> list[tuple[str, list[Any]]]:
        return [(name, [row.get(name) for row in self.rows]) for name in names]

    def require_some_result(self) -> None:
        if all("reason" in row for row in self.rows):
            raise SharedInputError(self.rows[0]["reason"])


@contextmanager
def _new_series(out: Path | None, name: str, site: SiteSettings, world: World) -> Iterator[_Series]:
    """Its folder must be empty, and stays locked throughout the block."""
    target = out or world.on_root(lambda: folder.default_path(name))

    def require_empty() -> None:
        if any(entry.name != folder.LOCK_FILE for entry in target.iterdir()):
            raise InputError(f"{target} is not empty. Choose another --out.")

    with folder.locked(target, world):
        world.on_root(require_empty)
        yield _Series(target, site, world)


def _config_or_reason(source: str, overrides: Sequence[str]) -> Config | str:
    """A value that its key does not take is an error all the same, and so is a fault in the user's code."""
    try:
        config = load(source, overrides)
    except UnsuitedError as error:
        return str(error)
    config.method.load_code()
    return config


# Sweeping a key

_SWEEP_PRINTED = {"objective": ".7g", "lower_bound": ".7g", "rounds": ""}


def sweep(
    source: str,
    key: str,
    values: Sequence[str],
    overrides: Sequence[str],
    out: Path | None,
    site: SiteSettings,
    world: World,
) -> bool:
    """Writes a run folder for each value, a table and a plot. Says whether all were solved."""
    configs = world.on_root(lambda: [_config_or_reason(source, [*overrides, f"{key}={value}"]) for value in values])
    with _new_series(out, f"{Path(source).stem}-sweep", site, world) as series:
        width = max(map(len, [key, *values]))
        series.say(f"{key:<{width}}  {'status':<11} {'objective':>13} {'lower bound':>13} {'rounds':>7}")
        guess = None
        together = _radius_sweep(configs) if key == "ambiguity.radius" else None
        for value, config in zip(values, configs, strict=True):
            series.run(config, guess=guess, sweep=together)
            row = series.rows[-1]
            guess = row["x"] if key == "ambiguity.radius" and row["status"] == "optimal" else None
            series.say_last_row(f"{value:<{width}}", _SWEEP_PRINTED, [13, 13, 7])
            if world.rank == 0:
                _write_sweep_table(series, key, values)
        series.require_some_result()
        if world.rank == 0:
            _draw_sweep(series, key, values)
        series.say(f"\nSaved in {series.out}: sweep.csv, sweep.png, and a run folder for each value that suits.")
        return all(row["status"] == "optimal" for row in series.rows)


def _radius_sweep(configs: Sequence[Config | str]) -> RadiusSweep:
    balls = [config.ambiguity for config in configs if isinstance(config, Config) and config.ambiguity]
    return RadiusSweep([ball.radius for ball in balls if ball.radius != "auto"])


def _variables(series: _Series) -> dict[str, list[float]]:
    """Each variable's value in each run, or NaN. The runs may not all have the same variables."""
    runs = [
        {} if row.get("x") is None else dict(zip(row["names"], row["x"].tolist(), strict=False)) for row in series.rows
    ]
    return {name: [other.get(name, np.nan) for other in runs] for run in runs for name in run}


def _write_sweep_table(series: _Series, key: str, values: Sequence[str]) -> None:
    columns: list[tuple[str, Any]] = [(key, values[: len(series.rows)])]
    columns += series.columns("status", "objective", "lower_bound", "rounds", "seconds")
    columns += _variables(series).items()
    if any("reason" in row for row in series.rows):
        columns += series.columns("reason")
    folder.write_table(series.out / "sweep.csv", columns)


def _draw_sweep(series: _Series, key: str, values: Sequence[str]) -> None:
    from .report import comparison_plots, figures

    ticks = [value + "\n(unsuitable)" * ("reason" in row) for value, row in zip(values, series.rows, strict=True)]
    figure = comparison_plots.sweep_figure(
        key, values, ticks, dict(series.columns(*_SWEEP_PRINTED)), _variables(series)
    )
    figures.save(figure, series.out / "sweep", ["png"])


# Comparing algorithms

_COMPARE_COLUMNS = (
    *("algorithm", "seed", "status", "objective", "lower_bound", "distance", "rounds", "messages", "bytes"),
    *("simulated_seconds", "seconds", "folder", "reason", "charged_rounds", "charged_bytes", "charged_seconds"),
)
_COMPARE_PRINTED = {"objective": ".7g", "distance": ".1e", "rounds": ",", "bytes": ",", "simulated_seconds": ".4g"}


@dataclass(frozen=True)
class _Entrant:
    """One of the algorithms, with its `text` as the user typed it."""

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
    entrants, seeds, default = world.on_root(lambda: _plan(source, algorithms, repeats, overrides))
    with _new_series(out, f"{Path(source).stem}-compare", site, world) as series:
        reference = _reference_solve(series, series.for_site(default))
        if reference:
            series.say(f"The optimum lies between {reference.lower_bound:.10g} and {reference.objective:.10g}.\n")
        curves: dict[str, list[Curve]] = {entrant.label: [] for entrant in entrants}
        width = max(map(len, ["algorithm", *curves]))
        headings = [f"{name.removesuffix('_seconds'):>11}" for name in _COMPARE_PRINTED]
        series.say(f"{'algorithm':<{width}}  seed  {'status':<11}", *headings)
        charges: dict[str, Charge] = {}
        for entrant in entrants:
            for seed, config in zip(seeds, entrant.configs, strict=True):
                recorder = CurveRecorder()
                if curve := _run_and_measure(series, config, reference, recorder):
                    curves[entrant.label].append(curve)
                    series.rows[-1] |= {f"charged_{name}": cost for name, cost in recorder.charge._asdict().items()}
                    if recorder.charge.rounds:
                        charges[entrant.label] = recorder.charge
                series.rows[-1] |= {"algorithm": entrant.text, "seed": seed}
                series.say_last_row(f"{entrant.label:<{width}}  {seed:>4}", _COMPARE_PRINTED, [11] * len(headings))
                if world.rank == 0:
                    folder.write_table(series.out / "compare.csv", series.columns(*_COMPARE_COLUMNS))
        series.require_some_result()
        for label, charge in charges.items():
            series.say(f"{label} was given pooled sums. Its curves are charged {_in_words(charge)} for them.")
        if world.rank == 0:
            _write_curves(series.out, curves, charges, reference)
        series.say(
            f"\nSaved in {series.out}: compare.csv, compare.png and .pdf, curves.csv, and a folder for each run."
        )


def _plan(
    source: str, algorithms: Sequence[str], repeats: int, overrides: Sequence[str]
) -> tuple[list[_Entrant], range, Config]:
    """The entrants, the seeds, and the config with the method that it would get by default."""
    given = with_overrides(yaml_text.read(find(source), source), overrides)
    # Only a user's agent has a choice of start, so only it inherits the one in the config or the overrides.
    common = [override for override in overrides if not override.startswith("algorithm.start=")]
    inherited = {}
    if isinstance(given, dict):
        if isinstance(given.get("algorithm"), dict):
            inherited = {key: value for key, value in given["algorithm"].items() if key == "start"}
        network = given.get("network")
        # Under masks there is no clock, as simulated times show how many rows each agent has.
        if isinstance(network, dict) and network.get("clock") is None and not network.get("masked"):
            common.append("network.clock={}")
        if "ambiguity" in given:
            common.append("ambiguity.validation=")
    time_limit = [override for override in overrides if override.startswith("algorithm.time_limit=")]
    default = load(source, [*common, "algorithm={}", *time_limit])
    if default.has_auto_radius:
        raise InputError(
            "compare needs one problem, but radius auto solves many. "
            "Pass the radius that a run chose, as in --set ambiguity.radius=0.1 --set ambiguity.radii="
        )

    sections = [_algorithm_section(text) for text in algorithms]
    labels = [_label(section) for section in sections]
    if repeated := [text for text, count in Counter(algorithms).items() if count > 1]:
        raise InputError(f"{repeated[0]} is listed twice. For several seeds, pass --repeats.")
    seeds = range(default.seed, default.seed + repeats)
    entrants = []
    for text, section, label in zip(algorithms, sections, labels, strict=True):
        keys = inherited | section if "python" in section else section
        algorithm = f"algorithm={json.dumps(keys, ensure_ascii=False)}"
        configs = [_config_or_reason(source, [algorithm, *common, f"seed={seed}"]) for seed in seeds]
        entrants.append(_Entrant(text, label if labels.count(label) == 1 else text, configs))
    return entrants, seeds, default


def _algorithm_section(text: str) -> dict[str, Any]:
    """A Python file is looked for in the working folder, and then beside the config."""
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
    if isinstance(keys.get("options"), dict):
        keys |= keys.pop("options")
    return ", ".join([name, *(f"{key} {value}" for key, value in keys.items())])


def _reference_solve(series: _Series, config: Config) -> Result | None:
    """The default method at its finest tolerance, if that proves both bounds. Its log goes to the series' folder."""
    world = series.world
    result = None
    # Sampled constraints and clusters give each run a problem of its own.
    if config.method.splits_cost and not (config.ambiguity and config.ambiguity.clusters):
        algorithm = config.algorithm.changed(tolerance=config.method.finest)
        network = config.network and config.network.changed(directed=False)
        with suppress(SharedInputError):  # Each run will say for itself what does not suit it.
            result = api.run(config.changed(algorithm=algorithm, network=network), world, out=series.out)
    if config.is_logged:
        LogFiles(series.out).write_held(world)
        world.log.hold()
    return result if result and result.certified and result.gap is not None else None


def _run_and_measure(
    series: _Series, config: Config | str, reference: Result | None, recorder: CurveRecorder
) -> Curve | None:
    """Adds the traffic and the last distance to the run's row. In place of the objective, its curve has

    distance = |objective - best lower bound| / |best objective|,  by the reference or else by the run itself.
    """
    result = series.run(config, recorder)
    if result is None:
        return None
    assert isinstance(config, Config)
    if len(result.classes) > 2:
        raise SharedInputError("compare needs one problem, but each label has its own. Set data.positive to one.")
    row = series.rows[-1]
    row["messages"] = sum(agent.messages_sent for agent in result.agents)
    row["bytes"] = sum(agent.bytes_sent for agent in result.agents)
    if result.objective is None:
        return None
    best = reference or result
    optimum = result.objective if best.lower_bound is None else best.lower_bound
    with api.privacy(series.for_site(config), series.world, series.out / row["folder"]):
        curve = recorder.curve(result, optimum)
    distances = np.abs(curve.objective - optimum) / (abs(best.objective or 0.0) or 1.0)
    row["distance"] = distances[-1]
    return curve._replace(objective=distances)


def _in_words(charge: Charge) -> str:
    return f"{counted(charge.rounds, 'round')} and {charge.bytes:,} bytes"


def _write_curves(
    out: Path, curves: dict[str, list[Curve]], charges: dict[str, Charge], reference: Result | None
) -> None:
    from .report import comparison_plots, figures

    runs = [(label, repeat, curve) for label, repeats in curves.items() for repeat, curve in enumerate(repeats)]
    points: Array = np.hstack([np.empty((4, 0)), *(curve for _, _, curve in runs)])
    columns = [
        ("algorithm", [label for label, _, curve in runs for _ in curve.rounds]),
        ("repeat", [repeat for _, repeat, curve in runs for _ in curve.rounds]),
        *zip(["rounds", "bytes", "simulated_seconds", "distance"], points, strict=True),
    ]
    folder.write_table(out / "curves.csv", columns)
    arrays = {label + " *" * (label in charges): list(map(np.array, repeats)) for label, repeats in curves.items()}
    notes = [f"* given pooled sums at the start, and charged {_in_words(max(charges.values()))}"] if charges else []
    figures.save(comparison_plots.comparison_figure(arrays, reference and reference.gap, notes), out / "compare")
