"""The work behind the commands."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..common.errors import InputError, SharedInputError, SolverError, suggestion
from ..common.text import aligned
from ..network.world import LocalWorld, World
from . import api, fit, pipeline, site_settings
from . import compare as comparing
from . import sweep as sweeping
from .config import yaml_text
from .config.data import ReadingSection
from .config.loading import BUNDLED, bundled_names, validated
from .config.problem import SampledSection
from .config.schema import Config
from .data import samples
from .kinds.graph import graph_of
from .method_choice import load, with_suited_method
from .ranks import current, starting
from .report.progress import Progress
from .result import Result
from .store import folder
from .store.message_log import LogFiles
from .store.model import FittedModel

SOLVED, NOT_SOLVED = 0, 3


@dataclass(frozen=True)
class Destination:
    out: Path | None = None
    overwrite: bool = False
    resume: bool = False

    def folder(self, name: str, world: World) -> Path:
        return self.out or world.on_root(lambda: folder.default_path(name, latest=self.resume))

    @property
    def facts(self) -> dict[str, Any]:
        """What all ranks must agree on. Each may name its own folder."""
        flags = {"--out": self.out, "--overwrite": self.overwrite, "--resume": self.resume}
        return {flag: "given" for flag, value in flags.items() if value}

    @property
    def flags(self) -> list[str]:
        return [f"--out={self.out}"] * bool(self.out) + ["--overwrite"] * self.overwrite + ["--resume"] * self.resume


def run(source: str, overrides: Sequence[str], to: Destination, transport: str | None, wanted: int | None) -> int:
    """Solve in the ranks that a launcher gave, or in ranks started here, or in this process alone."""
    if current.is_rank() and (transport != "local" or current.by_mpiexec()):
        world = current.current_world()
        if wanted not in (None, world.size) or (transport == "local" and world.size > 1):
            flag = f"--ranks {wanted}" if wanted not in (None, world.size) else "--transport local"
            raise InputError(
                f"{flag} conflicts with the {world.size} ranks that the launcher started. Remove one of the two."
            )
        with _begun(world):
            site = site_settings.from_command(world, {"the command": "run", **to.facts}, source, overrides)
            config = site.apply_to(world.on_root(lambda: load(source, overrides), "the config"), world)
            return _run_here(config, Path(source).stem, to, world, site.reminder)
    config = load(source, overrides)
    if transport == "local" and wanted not in (None, 1):
        raise InputError(f"--transport local is one process, so it cannot have --ranks {wanted}.")
    if transport != "local" and (start := _launcher(config, wanted, required=transport == "mpi" or bool(wanted))):
        sys.stdout.flush()
        os.execv(start[0], [*start, "run", *(f"--set={override}" for override in overrides), *to.flags, "--", source])
    with _begun(world := LocalWorld()):
        return _run_here(config, Path(source).stem, to, world)


def _begun(world: World) -> AbstractContextManager[None]:
    """A command's block. What it sends is held for the log, in case its config wants one."""
    world.log.hold(afresh=True)
    world.prints_errors = True
    return world.abort_on_error()


def _launcher(config: Config, wanted: int | None, required: bool = False) -> list[str] | None:
    """The command that starts netdro on several ranks, if several are of use and MPI is there."""
    network = config.network
    if network and network.asynchronous and network.clock and not required:
        return None  # Ranks would mostly wait for each other's simulated time.
    if not config.method.distributed or (count := starting.choose_ranks(_agents_of(config), wanted)) == 1:
        return None
    if mpiexec := starting.mpiexec():
        return [*mpiexec, "-n", str(count), sys.executable, "-m", "netdro"]
    if required:
        raise InputError(f"no MPI was found. {current.NO_MPI}")
    print("No MPI was found, so all agents run in this process. For MPI, run: pip install mpich")
    return None


def _agents_of(config: Config) -> int:
    if config.network and config.network.agents:
        return config.network.agents
    data, section = config.data, config.problem
    if data and data.site is not None and isinstance(section, SampledSection):
        return len(samples.load(data, section.function.target, LocalWorld(), 1, config.seed).sites)
    return len(graph_of(config))


def _run_here(config: Config, name: str, to: Destination, world: World, hint: str = "") -> int:
    """`hint` is a last sentence, with a place for the stored config."""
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
        print(f"\n{result!r}\n\n{saved}{_contents(config, result, target)}", flush=True)
    world.barrier()  # A launcher may end the job as soon as one rank exits with an error code.
    return SOLVED if result.status == "optimal" else NOT_SOLVED


def _contents(config: Config, result: Result, target: Path) -> str:
    """What to know before handing the run folder to anyone, as a last line."""
    if not isinstance(config.problem, SampledSection):
        return ""
    if result.worst_case:
        held = f"rows of the data, in {folder.WORST_CASE}/"
    else:
        held = "each column's range, and checkpoints that can give rows away"
    exportable = result.x is not None and not config.problem.function.is_custom
    return f"\nThe folder holds {held}." + f" For the model alone: netdro export {target} model.json" * exportable


def run_fit(tables: list[Path], keys: Mapping[str, Any], overrides: Sequence[str], to: Destination) -> int:
    """`keys` are those of the data section that have options of their own."""
    with _begun(world := current.current_world()):
        arguments = {"the command": "fit", "TABLE": list(map(str, tables)), **to.facts}
        arguments |= {f"--{key}": value for key, value in keys.items()}
        site = site_settings.from_command(world, arguments, None, overrides)
        if to.out:
            with folder.locked(to.out, world):
                pass  # A folder that is in use is refused before the tables are read or a message is sent.
        resumed = to.folder(tables[0].stem, world) if to.resume else None
        try:
            config, choices = fit.config_for(tables, keys, overrides, site, world, to.out, resumed)
        except SharedInputError:
            _log_refused_survey(to, tables[0].stem, world)
            raise
        if world.rank == 0:
            print(f"{aligned(choices)}\n", flush=True)
        return _run_here(config, tables[0].stem, to, world, "\nTo repeat it: netdro run {}" + site.reminder)


def _log_refused_survey(to: Destination, name: str, world: World) -> None:
    """What the agents had sent by then. Every rank must ask."""
    has_log = world.log.is_on and world.log.first_agent is not None
    if any(world.allgather(has_log)):
        with folder.locked(target := to.folder(name, world), world):
            if has_log:
                world.log.write_to((logs := LogFiles(target)).add, world.rank)
                logs.write_summaries()


def sweep(source: str, key: str, values: Sequence[str], overrides: Sequence[str], out: Path | None) -> int:
    for option in (value for value in values if value.startswith("--")):
        raise InputError(f"sweep has no option {option}.")
    with _begun(world := current.current_world()):
        arguments = {"the command": "sweep", "KEY": key, "VALUE": list(values), **Destination(out).facts}
        site = site_settings.from_command(world, arguments, source, overrides)
        site.require_sweepable(key)
        solved = sweeping.sweep(source, key, values, overrides, out, site, world)
        return SOLVED if all(world.allgather(solved)) else NOT_SOLVED


def compare(source: str, algorithms: Sequence[str], repeats: int, overrides: Sequence[str], out: Path | None) -> None:
    with _begun(world := current.current_world()):
        arguments = {"the command": "compare", "ALGORITHM": list(algorithms), "--repeats": repeats}
        site = site_settings.from_command(world, arguments | Destination(out).facts, source, overrides)
        comparing.compare(source, algorithms, repeats, overrides, out, site, world)
        world.barrier()


def predict(run: Path, table: Path, overrides: Sequence[str], out: Path | None) -> None:
    from .report import prediction

    if out:
        _require_new(out)
    _, columns, remarks = prediction.predict(FittedModel.read(run), table, _reading(overrides))
    folder.write_table(out, columns) if out else sys.stdout.write(folder.as_csv(columns))
    _warn(remarks)


def evaluate(run: Path, table: Path, overrides: Sequence[str]) -> str:
    from .report import prediction

    found = prediction.evaluate(FittedModel.read(run), table, _reading(overrides))
    _warn(found.remarks)
    return found.as_text()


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


def solve_on_ranks(values: Mapping[str, Any]) -> Result:
    """Solve under MPI, if there is one, from a process that is not a rank."""
    config = load(values)
    if not (start := _launcher(config, None)):
        return api.run(config, LocalWorld())
    with tempfile.TemporaryDirectory() as scratch:
        source, out = Path(scratch, "config.yaml"), Path(scratch, "run")
        source.write_text(config.to_yaml(), "utf-8")
        done = subprocess.run([*start, "run", source, "--out", out], capture_output=True, text=True, check=False)
        if done.returncode not in (SOLVED, NOT_SOLVED):
            raise SolverError(f"a run under MPI failed:\n{done.stderr}")
        return Result.load(out)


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
    named = yaml_text.dump(yaml_text.read(config, name))
    sources = [config, *(path for path in sorted(BUNDLED.iterdir()) if path.is_file() and path.name in named)]
    for source in sources:
        if (copy := destination / source.name).exists() and (
            source == config or copy.read_bytes() != source.read_bytes()
        ):
            raise InputError(f"{copy} already exists. Move it away, or name another folder.")
    try:
        destination.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copyfile(source, destination / source.name)) for source in sources]
    except OSError as error:
        raise InputError(f"{destination}: cannot be written to: {error.strerror}.") from error
