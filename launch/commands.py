"""The work behind each command. `__main__` parses the arguments, and calls the function of the command's name.

Under a launcher every rank runs `run`, `run_fit`, `sweep` and `compare`. Each begins by checking that the ranks were
given the same arguments, and only rank 0 prints.
"""

import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ..common.errors import InputError, SharedInputError, suggestion
from ..common.text import aligned
from ..network.world import LocalWorld, World
from . import api, fit, methods, pipeline, ranks, series, site_settings
from .config import loading, yaml_text
from .config.data import ReadingSection
from .config.loading import BUNDLED, bundled_names, validated
from .config.problem import SampledSection
from .config.schema import Config
from .data import samples
from .data.table_profile import reading_once
from .kinds.graph import graph_of
from .method_choice import load, with_suited_method
from .report.summary import Progress
from .result import Result
from .store import folder
from .store.message_log import LogFiles
from .store.model import FittedModel
from .store.record import RunRecord

SOLVED, NOT_SOLVED = 0, 3
"""Exit codes."""
_QUICK_SAMPLES, _QUICK_VARIABLES = 5000, 25
"""Up to these sizes, a central solve is quick enough for `plot` to make unasked."""


@dataclass(frozen=True)
class Destination:
    """The options that say where a run is stored."""

    out: Path | None = None
    overwrite: bool = False
    resume: bool = False

    def folder(self, name: str, world: World) -> Path:
        return self.out or world.on_root(lambda: folder.default_path(name, latest=self.resume))

    @property
    def arguments(self) -> dict[str, Any]:
        """What all ranks must agree on. Each may name its own folder."""
        flags = {"--out": self.out, "--overwrite": self.overwrite, "--resume": self.resume}
        return {flag: "given" for flag, value in flags.items() if value}

    @property
    def flags(self) -> list[str]:
        return [f"{flag}={self.out}" if flag == "--out" else flag for flag in self.arguments]


# Solving


def run(source: str, overrides: Sequence[str], to: Destination, transport: str | None, wanted: int | None) -> int:
    """Solve in the ranks that a launcher gave, or in ranks started here, or in this process alone."""
    if ranks.is_rank() and (transport != "local" or ranks.by_mpiexec()):
        return _run_as_rank(source, overrides, to, transport, wanted)
    config = load(source, overrides)
    if transport == "local":
        if wanted not in (None, 1):
            raise InputError(f"--transport local is one process, so it cannot have --ranks {wanted}.")
    elif launch := _launch_command(config, wanted, required=transport == "mpi" or bool(wanted)):
        sets = [f"--set={override}" for override in overrides]
        sys.stdout.flush()
        os.execv(launch[0], [*launch, "run", *sets, *to.flags, "--", source])
    with _command(LocalWorld()) as world:
        return _solve_and_print(config, Path(source).stem, to, world)


def _run_as_rank(
    source: str, overrides: Sequence[str], to: Destination, transport: str | None, wanted: int | None
) -> int:
    world = ranks.current_world()
    conflict = f"conflicts with the {world.size} ranks that the launcher started. Remove one of the two."
    if wanted not in (None, world.size):
        raise InputError(f"--ranks {wanted} {conflict}")
    if transport == "local" and world.size > 1:
        raise InputError(f"--transport local {conflict}")
    with _command(world):
        site = site_settings.from_command(world, {"the command": "run", **to.arguments}, source, overrides)
        config = world.on_root(lambda: load(source, overrides), "the config")
        return _solve_and_print(site.apply_to(config, world), Path(source).stem, to, world, site.reminder)


@contextmanager
def _command(world: World) -> Iterator[World]:
    """A block in which an error ends all ranks. What it sends is held for the log, in case its config wants one."""
    world.log.hold(afresh=True)
    world.prints_errors = True
    with world.abort_on_error():
        yield world


def _launch_command(config: Config, wanted: int | None, required: bool) -> list[str] | None:
    """The command that starts netdro on several ranks, if several are of use and MPI is there."""
    network = config.network
    if network and network.asynchronous and network.clock and not required:
        return None  # Ranks would mostly wait for each other's simulated time.
    if not config.method.distributed:
        return None
    count = ranks.choose_ranks(_agents_of(config), wanted)
    if count == 1:
        return None
    if mpiexec := ranks.mpiexec():
        return [*mpiexec, "-n", str(count), sys.executable, "-m", "netdro"]
    if required:
        raise InputError(f"no MPI was found. {ranks.NO_MPI}")
    print("No MPI was found, so all agents run in this process. For MPI, run: pip install mpich")
    return None


def _agents_of(config: Config) -> int:
    if config.network and config.network.agents:
        return config.network.agents
    data, section = config.data, config.problem
    if data and data.site is not None and isinstance(section, SampledSection):
        return len(samples.load(data, section.target, LocalWorld(), 1, config.seed).sites)
    return len(graph_of(config))


def _solve_and_print(config: Config, name: str, to: Destination, world: World, hint: str = "") -> int:
    """`hint` follows the summary, with the stored config's path in place of any {}."""
    target = to.folder(name, world)
    try:
        result = api.run_into(config, world, target, Progress(), to.resume, to.overwrite)
    except BaseException:
        if world.rank == 0 and not to.out:
            with suppress(OSError):
                target.rmdir()
        raise
    if world.rank == 0:
        saved = f"Saved in {target}. To draw it: netdro plot {target}{hint.format(target / folder.CONFIG)}"
        print(f"\n{result!r}\n\n{saved}{_sharing_note(config, result, target)}", flush=True)
    world.barrier()  # A launcher may end the job as soon as one rank exits with an error code.
    return SOLVED if result.status == "optimal" else NOT_SOLVED


def _sharing_note(config: Config, result: Result, target: Path) -> str:
    """What to know before handing the run folder to anyone, as a last line."""
    if not isinstance(config.problem, SampledSection):
        return ""
    if result.worst_case:
        held = f"rows of the data, in {folder.WORST_CASE}/"
    else:
        held = "each column's range, and checkpoints that can give rows away"
    note = f"\nThe folder holds {held}."
    if result.x is not None and not config.problem.is_custom:
        note += f" For the model alone: netdro export {target} model.json"
    return note


@reading_once()
def run_fit(tables: list[Path], keys: Mapping[str, Any], overrides: Sequence[str], to: Destination) -> int:
    """`keys` are those of the data section that have options of their own."""
    name = tables[0].stem
    with _command(ranks.current_world()) as world:
        arguments = {"the command": "fit", "TABLE": list(map(str, tables)), **to.arguments}
        arguments |= {f"--{key}": value for key, value in keys.items()}
        site = site_settings.from_command(world, arguments, None, overrides)
        if to.out:
            with folder.locked(to.out, world):
                pass  # A folder that is in use is refused before the tables are read or a message is sent.
        resumed = to.folder(name, world) if to.resume else None
        try:
            config, choices = fit.config_for(
                partial(fit.from_command, tables, keys, overrides), site, world, to.out, resumed
            )
        except SharedInputError:
            _log_refused_fit(to, name, world)
            raise
        if world.rank == 0:
            print(f"{aligned(choices)}\n", flush=True)
        return _solve_and_print(config, name, to, world, "\nTo repeat it: netdro run {}" + site.reminder)


def _log_refused_fit(to: Destination, name: str, world: World) -> None:
    """Write the log of what the agents sent while their tables were profiled. Every rank must ask."""
    has_log = world.log.is_on and world.log.first_agent is not None
    if any(world.allgather(has_log)):
        target = to.folder(name, world)
        with folder.locked(target, world):
            if has_log:
                LogFiles(target).write_held(world)


def sweep(source: str, key: str, values: Sequence[str], overrides: Sequence[str], out: Path | None) -> int:
    if options := [value for value in values if value.startswith("--")]:
        raise InputError(f"sweep has no option {options[0]}.")
    with _command(ranks.current_world()) as world:
        arguments = {"the command": "sweep", "KEY": key, "VALUE": list(values), **Destination(out).arguments}
        site = site_settings.from_command(world, arguments, source, overrides)
        site.require_sweepable(key)
        solved = series.sweep(source, key, values, overrides, out, site, world)
        return SOLVED if all(world.allgather(solved)) else NOT_SOLVED


def compare(source: str, algorithms: Sequence[str], repeats: int, overrides: Sequence[str], out: Path | None) -> None:
    with _command(ranks.current_world()) as world:
        arguments = {"the command": "compare", "ALGORITHM": list(algorithms), "--repeats": repeats}
        site = site_settings.from_command(world, arguments | Destination(out).arguments, source, overrides)
        series.compare(source, algorithms, repeats, overrides, out, site, world)
        world.barrier()


# Using a run


def predict(run: Path, table: Path, overrides: Sequence[str], out: Path | None) -> None:
    from .report import prediction

    if out:
        _require_new(out)
    _, columns, remarks = prediction.predict(FittedModel.read(run), table, _reading(overrides))
    if out:
        folder.write_table(out, columns)
    else:
        sys.stdout.write(folder.as_csv(columns))
    _warn(remarks)


def evaluate(
    run: Path,
    table: Path,
    overrides: Sequence[str],
    by: str | None = None,
    threshold: float | None = None,
    radii: Sequence[float] = (),
    plots: Path | None = None,
) -> str:
    from .report import evaluation

    asked = evaluation.Questions(fit.name_or_position(by), threshold, radii, for_plots=bool(plots))
    found = evaluation.evaluate(FittedModel.read(run), table, _reading(overrides), asked)
    _warn(found.remarks)
    if not plots:
        return found.as_text()
    from .report import figures, model_plots

    drawn = model_plots.evaluation_figures(found, table.name)
    if not drawn:
        raise InputError("--plots: there is nothing to draw without probabilities. For a stress test, add --radius.")
    paths = [path for kind, figure in drawn.items() for path in figures.save(figure, plots / kind, ["png"])]
    return "\n".join([found.as_text(), "", *map(str, paths)])


def export(run: Path, file: Path) -> None:
    _require_new(file)
    FittedModel.read(run).export(file)


def _require_new(file: Path) -> None:
    if file.exists():
        raise InputError(f"{file} already exists. Move it away, or name another file.")


def _warn(remarks: list[str]) -> None:
    for remark in remarks:
        print(f"netdro: warning: {remark}", file=sys.stderr)


def _reading(overrides: Sequence[str]) -> ReadingSection:
    return validated(ReadingSection, {}, [override.removeprefix("data.") for override in overrides], "--set data")


def plot_folder(run: Path, reference: bool | None) -> list[Path]:
    """`reference` says whether to draw the optimum of a central solve too. With None it does if that is quick."""
    from .report import figures, network_plots, plots

    record = folder.read(run)
    kinds = plots.kinds_of(record)
    if not kinds:
        raise InputError(f"{run}: the run ended before its first step, so there is nothing to draw.")
    optimum = _central_optimum(run, record, reference)
    paths = []
    for kind in kinds:
        paths += figures.save(plots.figure_of(record, kind, optimum), run / folder.PLOTS / kind, ["png"])
    if network_plots.can_animate(record):
        paths.append(network_plots.animate(record, run / folder.PLOTS / "agreement.gif"))
    return paths


def _central_optimum(run: Path, record: RunRecord, wanted: bool | None) -> float | None:
    method = methods.named(record.algorithm)
    if wanted is False or len(record.classes) > 2 or not (method.distributed and method.splits_cost):
        return None
    overrides = ["algorithm={name: exchange, tolerance: 1e-5}"]
    if chosen := record.cross_validation:
        overrides += [f"ambiguity.radius={chosen['radius']}", "ambiguity.radii=", "ambiguity.validation="]
    overrides += ["network.masked=", "network.log="]
    if record.coefficients:
        overrides += ["problem.intervals="]
    if method.takes_second_stages:
        overrides += [f"algorithm={{name: {method.name}, tolerance: 1e-5}}", "network="]
    elif record.terms:  # No cutting method takes a model.
        overrides += ["algorithm={tolerance: 1e-5}", "network="]
    try:
        config = loading.load(run / folder.CONFIG, overrides)
        if config.has_auto_radius or (config.ambiguity and config.ambiguity.clusters):
            return None  # A central run would solve another problem.
        rows = sum(agent.samples or 0 for agent in record.agents)
        quick = config.data and config.data.file and rows <= _QUICK_SAMPLES and len(record.names) <= _QUICK_VARIABLES
        if wanted or (quick and "python" not in config.to_yaml()):  # Drawing a folder runs none of its code unasked.
            return api.run(config, LocalWorld()).objective
    except InputError:
        if wanted:  # Otherwise the run is drawn without its data.
            raise
    return None


# Preparing a run


def check(source: str, overrides: Sequence[str]) -> str:
    def described(config: Config, notes: list[str]) -> str:
        inputs = pipeline.load(config, LocalWorld())
        instance = pipeline.build(config, inputs)
        description = aligned(pipeline.describe(config, inputs, instance))
        return "\n\n".join([description, *instance.notes, *notes, f"{source} is ready to run."])

    return with_suited_method(load(source, overrides), LocalWorld(), described)


def init(name: str, destination: Path) -> list[Path]:
    """Copy a bundled config, and the files that it names."""
    if name not in bundled_names():
        raise InputError(f"there is no bundled config '{name}'. {suggestion(name, bundled_names())}")
    config = BUNDLED / f"{name}.yaml"
    text = yaml_text.dump(yaml_text.read(config, name))
    sources = [config, *(path for path in sorted(BUNDLED.iterdir()) if path.is_file() and path.name in text)]
    for source in sources:
        copy = destination / source.name
        if copy.exists() and (source == config or copy.read_bytes() != source.read_bytes()):
            raise InputError(f"{copy} already exists. Move it away, or name another folder.")
    try:
        destination.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copyfile(source, destination / source.name)) for source in sources]
    except OSError as error:
        raise InputError(f"{destination}: cannot be written to: {error.strerror}.") from error
