"""The command line: parse, call, print.

Each command imports the launcher only when it runs, so that --help is quick and `main` comes before NumPy loads.
"""

import gc
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from . import experiments
from .common.errors import INTERRUPTED, InputError, explain

app = typer.Typer(
    help="Robust optimisation over a network of MPI ranks, with proven bounds.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigName = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML file, or the name of a bundled config.")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override one key. The value is YAML.")
]
NewFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. By default a new one in runs/.")]
SeriesFolder = Annotated[Path | None, typer.Option(metavar="DIR", help="By default a new folder in runs/.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on from the checkpoints in DIR.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
ModelSource = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder, or a file from export.")]
TableFile = Annotated[Path, typer.Argument(metavar="TABLE", help="A file with the columns that the run used.")]


class TransportName(StrEnum):
    MPI = "mpi"
    LOCAL = "local"


@contextmanager
def _loading() -> Iterator[None]:
    """A block of imports. What they make lives to the end, so the garbage collector is spared from searching it."""
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            gc.freeze()
        gc.enable()


@app.command()
def fit(
    tables: Annotated[list[Path], typer.Argument(metavar="TABLE...", help="One file, or one for each site.")],
    target: Annotated[str, typer.Option(metavar="NAME", help="The column to predict. -1 is the last.")],
    site: Annotated[str | None, typer.Option(metavar="NAME", help="A column that says who holds each row.")] = None,
    exclude: Annotated[list[str] | None, typer.Option(metavar="NAME", help="A column to leave out.")] = None,
    overrides: Overrides = None,
    out: NewFolder = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Fit a robust linear model to a table as it is, and say whether robustness helped."""
    with _loading():
        from .launch import commands

    keys = {"target": target, "site": site, "exclude": exclude}
    to = commands.Destination(out, overwrite, resume)
    raise typer.Exit(commands.run_fit(tables, keys, overrides or [], to))


@app.command()
def run(
    config: ConfigName,
    out: NewFolder = None,
    overrides: Overrides = None,
    transport: Annotated[TransportName | None, typer.Option(help="By default mpi, if there is one.")] = None,
    ranks: Annotated[int | None, typer.Option(min=1, help="By default one per agent, as far as they fit.")] = None,
    overwrite: Overwrite = False,
    resume: Resume = False,
) -> None:
    """Solve a problem, and write the result and traces to a run folder."""
    with _loading():
        from .launch import commands

    to = commands.Destination(out, overwrite, resume)
    raise typer.Exit(commands.run(config, overrides or [], to, transport, ranks))


@app.command()
def check(config: ConfigName, overrides: Overrides = None) -> None:
    """Validate a config and its data, and describe the run without solving."""
    with _loading():
        from .launch import commands

    print(commands.check(config, overrides or []))


@app.command()
def plot(
    folder: RunFolder,
    reference: Annotated[
        bool | None,
        typer.Option(help="Pool the data to draw the central optimum. By default only if it is one small file."),
    ] = None,
) -> None:
    """Draw a run: its convergence, its network, the agents agreeing, and a model's weights, calibration and stress."""
    with _loading():
        from .launch import commands

    print(*commands.plot_folder(folder, reference), sep="\n")


@app.command(context_settings={"ignore_unknown_options": True})
def sweep(
    config: ConfigName,
    key: Annotated[str, typer.Argument(metavar="KEY", help="Any key of the config, such as ambiguity.radius.")],
    values: Annotated[list[str], typer.Argument(metavar="VALUE...", help="Each is YAML.")],
    out: SeriesFolder = None,
    overrides: Overrides = None,
) -> None:
    """Solve at several values of one key, and compare them in a table and a plot."""
    with _loading():
        from .launch import commands

    raise typer.Exit(commands.sweep(config, key, values, overrides or [], out))


@app.command()
def compare(
    config: ConfigName,
    algorithms: Annotated[
        list[str], typer.Argument(metavar="ALGORITHM...", help="A name, FILE.py:NAME, or keys such as {name: admm}.")
    ],
    repeats: Annotated[int, typer.Option(min=1, help="How many seeds to run each with.")] = 1,
    out: SeriesFolder = None,
    overrides: Overrides = None,
) -> None:
    """Run several algorithms on one problem, and plot their progress against rounds, bytes and simulated time."""
    with _loading():
        from .launch import commands

    commands.compare(config, algorithms, repeats, overrides or [], out)


@app.command()
def predict(
    folder: ModelSource,
    table: TableFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default the CSV is printed.")] = None,
    overrides: Overrides = None,
) -> None:
    """Apply a run's model, or its second stage, to a new table. --set takes keys such as data.missing."""
    with _loading():
        from .launch import commands

    commands.predict(folder, table, overrides or [], out)


@app.command()
def evaluate(
    folder: ModelSource,
    table: TableFile,
    by: Annotated[str | None, typer.Option(metavar="NAME", help="Also score each group of this column.")] = None,
    threshold: Annotated[
        float | None, typer.Option(metavar="P", help="The probability above which a row counts as positive.")
    ] = None,
    radius: Annotated[
        list[float] | None, typer.Option(metavar="R", help="Bound the loss under any shift this large. Repeatable.")
    ] = None,
    plots: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw calibration.png and stress.png in this folder.")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Score a run's decision on a new table. --set takes the keys for reading it, such as data.missing."""
    with _loading():
        from .launch import commands

    print(commands.evaluate(folder, table, overrides or [], by, threshold, radius or [], plots))


@app.command()
def export(
    folder: RunFolder,
    file: Annotated[Path, typer.Argument(metavar="FILE.json", help="A file that does not exist yet.")],
) -> None:
    """Write a run's model alone, with no row, extreme or path. predict and evaluate take that file in place of DIR."""
    with _loading():
        from .launch import commands

    commands.export(folder, file)
    print(f"Saved in {file}. To apply it: netdro predict {file} TABLE")


@app.command()
def doctor() -> None:
    """Say which MPI and launcher are here, test them with two ranks, and explain any fix."""
    from .launch.doctor import diagnose

    report, healthy = diagnose()
    print(report)
    raise typer.Exit(0 if healthy else 2)


@app.command()
def reproduce(
    name: Annotated[str, typer.Argument(help=", ".join(experiments.EXPERIMENTS))],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default figures/NAME.")] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer repetitions: about a minute's work.")] = False,
    repeats: Annotated[int | None, typer.Option(min=1, help="The number of random runs for each row.")] = None,
    data: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder of data sets to use.")] = None,
    only: Annotated[str | None, typer.Option(metavar="NAME", help="One of mean-robust's experiments.")] = None,
) -> None:
    """Reproduce a paper's figure or table, as PNG, PDF and CSV."""
    experiments.reproduce(name, experiments.Request(out or Path("figures", name), quick, repeats, data, only))


@app.command()
def init(
    name: Annotated[str, typer.Argument(help="A bundled config, such as regression.")],
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="By default the current folder.")] = Path(),
) -> None:
    """Copy a bundled config and its data, to edit."""
    with _loading():
        from .launch import commands

    config, *others = commands.init(name, folder)
    print(config, *others, f"To solve it: netdro run {config}", sep="\n")


def main() -> None:
    # Set before NumPy loads, so that no rank starts a thread for every core.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A column's name may lie outside the terminal's alphabet.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="netdro")
    except SystemExit as ending:
        if ending.code == INTERRUPTED:  # Typer turns Ctrl-C into a silent exit.
            print(explain(KeyboardInterrupt())[0], file=sys.stderr)
        raise
    except Exception as error:
        from .launch.ranks import is_root_rank

        report, code = explain(error)
        if is_root_rank() or not isinstance(error, InputError):  # All ranks raise the same input error.
            print(report, file=sys.stderr)
        sys.exit(code)


if __name__ == "__main__":
    main()
