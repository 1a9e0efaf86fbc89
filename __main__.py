"""The command line: parse, call, print."""

import os
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from . import experiments
from .errors import InputError, explain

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


class TransportName(StrEnum):
    MPI = "mpi"
    LOCAL = "local"


@app.command()
def run(
    config: ConfigName,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The run folder. By default a new one in runs/.")
    ] = None,
    overrides: Overrides = None,
    transport: Annotated[TransportName | None, typer.Option(help="By default mpi, if there is one.")] = None,
    ranks: Annotated[int | None, typer.Option(min=1, help="By default one per agent, as far as they fit.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")] = False,
) -> None:
    """Solve a problem, and write the result and traces to a run folder."""
    from .launch import commands

    raise typer.Exit(commands.run(config, overrides or [], out, overwrite, transport, ranks))


@app.command()
def check(config: ConfigName, overrides: Overrides = None) -> None:
    """Validate a config and its data, and describe the run without solving."""
    from .launch import commands

    print(commands.check(config, overrides or []))


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    reference: Annotated[
        bool | None,
        typer.Option(help="Pool the data to draw the central optimum. By default only if it is one small file."),
    ] = None,
) -> None:
    """Draw a run's convergence and its network."""
    from .launch import plots

    print(*plots.plot_folder(folder, reference), sep="\n")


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
    from .launch import commands

    config, *others = commands.init(name, folder)
    print(config, *others, f"To solve it: netdro run {config}", sep="\n")


def main() -> None:
    # Set before NumPy loads, so that no rank starts a thread for every core.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    try:
        app(prog_name="netdro")
    except Exception as error:
        from .launch.ranks import is_spokesman

        report, code = explain(error)
        if is_spokesman() or not isinstance(error, InputError):
            print(report, file=sys.stderr)
        sys.exit(code)


if __name__ == "__main__":
    main()
