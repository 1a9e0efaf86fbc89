"""What to do when a method refuses a problem: run another if the config names none, and otherwise say which would.

The config alone rules some methods out. Others refuse only once the loss, the support and the graph are built.
So every method that is advised, or that takes the place of a default, is first asked about the built problem.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from ..common.errors import InputError, SharedInputError, UnsuitedError
from ..network.topology import has_one_way_link
from ..network.world import LocalWorld, World
from ..oracles.wasserstein import LocalDro
from ..problems.model import Model
from ..problems.risk_constraint import RiskConstraint
from .config import loading
from .config.problem import ModelSection, SampledSection
from .config.schema import Config, UnsupportedError
from .data import samples
from .data.dataset import Dataset, SampleBlock
from .kinds import wasserstein
from .methods.method import MethodRefusal
from .ranks import is_rank

T = TypeVar("T")

_MAX_ADVISED = 2
_NO_METHOD = "No method takes this problem as it stands."


def load(source: loading.Source, overrides: Sequence[str] = ()) -> Config:
    """Like `loading.load`, but if the method does not take the problem, the error says which ones do."""
    try:
        return loading.load(source, overrides)
    except UnsupportedError as error:
        raise UnsuitedError(_with_advice(error.config, error.reason, _refusals(error.config))) from None


def with_suited_method(config: Config, world: World, attempt: Callable[[Config, list[str]], T]) -> T:
    """Call `attempt` with the config. If its method is a default and refuses, try the others that take the problem.

    `attempt` also gets the notes that its result should have. Every rank must ask.
    """
    try:
        return attempt(config, [_pooling_note(config)] if config.pools_sites_unasked else [])
    except MethodRefusal as refusal:
        reason = str(refusal)
    refusals = world.on_root(lambda: _refusals(config), "the methods that take the problem")
    for name, other in config.alternatives().items():
        if name not in refusals or refusals[name] or not _may_replace(config, other):
            continue
        note = f"{_pooling_note(other)} {config.algorithm.name} refused the problem: {reason}"
        try:
            return attempt(other, [note] if _pools_data(config, other) else [])
        except MethodRefusal as refusal:
            refusals[name] = str(refusal)
    raise SharedInputError(_with_advice(config, reason, refusals))


def _pooling_note(config: Config) -> str:
    return f"The method is {config.algorithm.name}, which reads all the data in one process."


def _may_replace(config: Config, other: Config) -> bool:
    """Data that the config protects is pooled only if the user names a central method."""
    choice_is_open = config.algorithm.by_default and not _dropped_keys(config, other)
    return choice_is_open and not (config.is_discreet and _pools_data(config, other))


def _pools_data(config: Config, other: Config) -> bool:
    return config.network is not None and config.method.distributed and not other.method.distributed


def _dropped_keys(config: Config, other: Config) -> list[str]:
    """The keys set in `algorithm` that the other method does not have."""
    return sorted(config.algorithm.model_fields_set - other.algorithm.model_fields_set)


def _with_advice(config: Config, reason: str, refusals: Mapping[str, str | None]) -> str:
    """The reason for a refusal, followed by the methods that would take the problem."""
    alternatives = config.alternatives()
    names = [name for name in dict.fromkeys([*config.method.similar, *refusals]) if name in refusals]
    advised = [name for name in names if not refusals[name]][:_MAX_ADVISED]
    if not advised:
        if names and (obstacle := refusals[names[0]]) != reason:
            return f"{reason} Use {names[0]} only after fixing this: {obstacle} {_NO_METHOD}"
        return f"{reason} {_NO_METHOD}"
    offers_a_fix = ". " in reason
    sentences = [reason, f"{'Or use' if offers_a_fix else 'Use'} {' or '.join(advised)}."]
    if keys := sorted({key for name in advised for key in _dropped_keys(config, alternatives[name])}):
        sentences.append(f"Then remove {', '.join(f'algorithm.{key}' for key in keys)}.")
    if any(_pools_data(config, alternatives[name]) for name in advised):
        sentences.append("A central method reads all the data in one process.")
    return " ".join(sentences)


def _refusals(config: Config) -> dict[str, str | None]:
    """For each alternative that can run on the graph, why it refuses the problem, or None if it does not.

    It builds as much of the problem as this process can. Bad input is no method's fault, and is left for the method
    that runs to report.
    """
    alternatives = config.alternatives()
    if not alternatives:
        return {}
    section = config.problem
    agents = config.implied_agents
    built: LocalDro | None = None
    risk_constraint: RiskConstraint | None = None
    model: Model | None = None
    one_way = False
    with suppress(InputError):
        if isinstance(section, ModelSection):
            model = section.compiled().model(config.searches_sums)
        if isinstance(section, SampledSection):
            dataset = _local_samples(config, section)
            if config.data and config.data.site is not None:
                agents = len(dataset.sites)
            problem, names = wasserstein.problem_over(config, dataset, model)
            wasserstein.require_valid_loss(problem, section, dataset)
            risk_constraint = section.risk_constraint(names)
            block = SampleBlock.join(list(dataset.blocks.values()))
            built = LocalDro(problem, block.values, weights=block.weights)
    with suppress(InputError):
        one_way = config.network is not None and has_one_way_link(config.network.graph(config.seed, agents))

    def refusals_of(model: Model | None) -> dict[str, str | None]:
        return {
            name: other.unsupported_reason(built=built, risk_constraint=risk_constraint, model=model)
            for name, other in alternatives.items()
            if not other.unsupported_reason(one_way=one_way)
        }

    refusals = refusals_of(model)
    if model and isinstance(section, ModelSection) and all(refusals.values()):
        with suppress(InputError):  # With its sums of maxima written out, more methods may take it.
            return refusals_of(section.compiled().model())
    return refusals


def _local_samples(config: Config, section: SampledSection) -> Dataset:
    """Under a launcher only the first agent's, as a rank opens no other rank's file."""
    data = config.data
    assert data
    if is_rank() and data.per_agent:
        first = data.per_agent[min(data.per_agent)]
        data = data.for_file(min(data.per_agent))
        data = data.changed(files=[first]) if data.files else data.changed(tables=[first])
    dataset = samples.load(data, section.target, LocalWorld(), len(data.per_agent) or 1, config.seed)
    return dataset.one_vs_rest(0) if len(dataset.classes) > 2 else dataset
