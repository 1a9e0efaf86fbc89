"""Drawing a run folder, with a central solve of the same problem for comparison."""

from pathlib import Path

from ..common.errors import InputError
from ..network.world import LocalWorld
from . import api, methods
from .config.loading import load
from .report import figures, network_plots, plots
from .store import folder
from .store.record import RunRecord

_SMALL, _FEW = 5000, 25
"""Up to this many samples and variables, a central solve is quick enough to do unasked."""


def plot_folder(run: Path, reference: bool | None) -> list[Path]:
    record = folder.read(run)
    if not plots.kinds_of(record):
        raise InputError(f"{run}: the run ended before its first step, so there is nothing to draw.")
    drawn = plots.figures_of(record, _central_optimum(run, record, reference))
    paths = [path for kind, each in drawn.items() for path in figures.save(each, run / folder.PLOTS / kind, ["png"])]
    if network_plots.can_animate(record):
        paths.append(network_plots.animate(record, run / folder.PLOTS / "agreement.gif"))
    return paths


def _central_optimum(run: Path, record: RunRecord, wanted: bool | None) -> float | None:
    method, chosen = methods.named(record.algorithm), record.cross_validation
    if wanted is False or len(record.classes) > 2 or not (method.distributed and method.splits_cost):
        return None
    try:
        radius = [f"ambiguity.radius={chosen['radius']}", "ambiguity.radii=", "ambiguity.validation="] if chosen else []
        plain = ["network.masked=", "network.log="]
        config = load(run / folder.CONFIG, ["algorithm={name: exchange, tolerance: 1e-5}", *radius, *plain])
        small_file = config.data and config.data.file and sum(agent.samples or 0 for agent in record.agents) <= _SMALL
        # Drawing a folder runs none of its code unasked.
        unasked = small_file and len(record.names) <= _FEW and "python" not in config.to_yaml()
        if config.ambiguity and (config.ambiguity.clusters or (config.ambiguity.radius == "auto")):
            return None  # A central run would solve another problem.
        return api.run(config, LocalWorld()).objective if wanted or unasked else None
    except InputError:
        if wanted:
            raise
        return None  # The run can be drawn without its data.
