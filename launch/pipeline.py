"""One solve, from top to bottom.

    inputs = load(config, world)                  the network, and each agent's data on its own rank
    instance = build(config, inputs)              each agent's local problem, checked against the method
    finished = run(config, instance, callback)    the method's rounds
    record = certify(config, finished)            the bounds, their checks, and the result

Every rank calls each step, and every rank gets the record. `model_selection.cross_validate` and
`one_vs_rest.one_vs_rest` load once, and repeat the other steps. `api._solve` chooses among the three.
"""

from functools import partial
from typing import Any, Protocol

from ..common.arrays import Array
from ..network.privacy import Cleartext
from ..network.world import World
from . import runner
from .certify import bounded_outcomes, with_unboundedness_checked
from .config.problem import RobustLpSection, SipSection
from .config.schema import Config
from .instance import Inputs, Instance
from .kinds import robust_lp, sip, wasserstein
from .runner import Callback, Run
from .store import assembly
from .store.record import RunRecord


class _Kind(Protocol):
    """A module in kinds/: what differs between Wasserstein problems, semi-infinite programs and uncertain LPs."""

    def load(self, config: Config, world: World) -> Inputs[Any]: ...

    def build(self, config: Config, inputs: Inputs[Any]) -> Instance[Any]: ...

    def describe(self, config: Config, inputs: Inputs[Any], instance: Instance[Any]) -> list[tuple[str, str]]: ...


def _kind(config: Config) -> _Kind:
    if isinstance(config.problem, RobustLpSection):
        return robust_lp
    if isinstance(config.problem, SipSection):
        return sip
    return wasserstein


def load(config: Config, world: World) -> Inputs[Any]:
    """Make the graph and read the data. What breaks a privacy setting, or cannot fit in memory, is refused here."""
    return _kind(config).load(config, world)


def build(config: Config, inputs: Inputs[Any]) -> Instance[Any]:
    """Raises MethodRefusal if the config's method does not take the problem, now that all of it is known."""
    return _kind(config).build(config, inputs)


def describe(config: Config, inputs: Inputs[Any], instance: Instance[Any]) -> list[tuple[str, str]]:
    """Labelled lines about the problem, the graph, and what will cross the links."""
    return _kind(config).describe(config, inputs, instance)


def run(config: Config, instance: Instance[Any], callback: Callback) -> Run:
    started = runner.start(config.method, instance)
    snapshot = robust_lp.snapshot if isinstance(config.problem, RobustLpSection) else assembly.snapshot
    callback.begin(started, partial(snapshot, started))  # A resumed run is restored here.
    runner.iterate(started, callback)
    return started


def certify(config: Config, finished: Run) -> RunRecord:
    if isinstance(config.problem, RobustLpSection):
        return robust_lp.certify(finished)  # It has a probabilistic guarantee in place of bounds.
    instance = finished.instance
    record, points = collect_bounds(finished)
    del finished  # The method's state can be large, and the checks need none of it.
    if isinstance(config.problem, SipSection):
        return sip.with_private_variables(record, points)
    return wasserstein.with_checks(config, instance, record, points[0])


def collect_bounds(finished: Run) -> tuple[RunRecord, list[Array | None]]:
    """The first half of `certify`: the record with its bounds, and each agent's best point in all its variables."""
    allreduce = finished.instance.allreduce
    local_reports = [(outcome, finished.traffic(agent)) for agent, outcome in bounded_outcomes(finished).items()]
    reports = allreduce.gather(Cleartext.OUTCOME, local_reports)  # Only rank 0 has them.
    reports = with_unboundedness_checked(finished, reports)
    seconds = finished.seconds

    def assemble() -> tuple[RunRecord, list[Array | None]]:
        record = assembly.bounded_record(finished.method, finished.instance, reports, seconds)
        return record, [outcome.u for outcome, _ in reports]

    return allreduce.on_root(assemble, "the result")


def solve(config: Config, instance: Instance[Any], callback: Callback) -> RunRecord:
    return certify(config, run(config, instance, callback))
