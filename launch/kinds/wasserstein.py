"""A problem over a Wasserstein ball around the agents' samples: the kinds dro, chance, expectation and model."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.samples import compressed, is_sparse
from ...common.text import counted
from ...network.allreduce import AllReduce
from ...network.topology import Topology
from ...network.world import World
from ...oracles.choice import strata_of
from ...oracles.probability import is_piecewise_affine, worst_probability
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem, Hull
from ...problems.conditioning import find_conditioning
from ...problems.losses.max_affine import always_negative
from ...problems.model import Model
from ...problems.penalised import has_limits
from ...problems.sets import Polytope
from .. import capacity, diagnostics, disclosure
from ..certify import with_second_check
from ..config import user_code
from ..config.problem import ChanceSection, ModelSection, SampledSection
from ..config.schema import Config
from ..data import samples, site_scales
from ..data.dataset import Dataset, SampleBlock
from ..data.flags import flag_spans
from ..data.folds import assign_folds
from ..data.min_rows import require_none_isolated
from ..instance import Inputs, Instance
from ..methods.method import MethodRefusal
from ..store.record import RunRecord
from . import clustering, models
from .graph import agent_count, topology_of


def load(config: Config, world: World) -> Inputs[Dataset]:
    if isinstance(config.problem, ModelSection):
        disclosure.require_pooling_by_name(config)
        inputs = models.with_model(config, config.problem, _load_samples(config, world))
    else:
        inputs = _load_samples(config, world)
    memory = capacity.of_samples(config, inputs.allreduce, inputs.data, inputs.topology.size or 1, inputs.model)
    memory.require()
    if config.fits_model and len(inputs.data.classes) > 2:
        inputs = replace(inputs, label=len(inputs.data.classes) - 1)
    if inputs.folds or inputs.label is not None:
        inputs = replace(inputs, max_side_by_side=memory.side_by_side())
    return inputs


def _load_samples(config: Config, world: World) -> Inputs[Dataset]:
    """Read them, deal them into folds, and check what their sums would disclose."""
    data = config.data
    assert data
    dataset, topology, allreduce = _read(config, world)
    shared = topology.size > 1
    guarded_sites = disclosure.sites_of(config, dataset, config.min_rows) if shared and config.min_rows else {}
    world.on_all_ranks(lambda: require_none_isolated(guarded_sites, dataset.encoding, data))
    folds = assign_folds(config, dataset, allreduce, guarded_sites)
    notes = [*dataset.notes, *(folds.notes if folds else ())]
    if data.per_agent or data.site is not None:
        notes += site_scales.about_scales(dataset, allreduce)
    if shared:
        notes += disclosure.notes(config, dataset, folds, allreduce)
    spans = flag_spans(dataset, allreduce) if config.ambiguity and config.ambiguity.flag_scale else None
    return Inputs(allreduce, topology, replace(dataset, notes=notes, flag_spans=spans), folds=folds)


def _read(config: Config, world: World) -> tuple[Dataset, Topology, AllReduce]:
    """The graph is made as late as possible: a column may name the sites, and bad data is refused sooner."""
    section, data = config.problem, config.data
    assert isinstance(section, SampledSection) and data
    target = section.target
    keep_sparse = capacity.is_penalised(config)

    @cache
    def connect(sites: int | None = None) -> tuple[Topology, AllReduce]:
        topology = topology_of(config, world, sites)
        if topology.size > 1:
            world.on_all_ranks(lambda: disclosure.require_no_kinks(config), quotes_data=False)
        return topology, AllReduce(world, topology)

    if data.site is not None:
        dataset = samples.load(data, target, world, 1, config.seed, keep_sparse=keep_sparse)
        return dataset, *connect(len(dataset.sites))
    distributed = config.method.distributed and config.network
    agents = agent_count(config, world) if distributed else len(data.per_agent) or 1
    dataset = samples.load(data, target, world, agents, config.seed, lambda: connect()[1], keep_sparse)
    return dataset, *connect()


def build(config: Config, inputs: Inputs[Dataset]) -> Instance[LocalDro]:
    section, ambiguity = config.problem, config.ambiguity
    assert isinstance(section, SampledSection) and ambiguity
    world, topology = inputs.allreduce.world, inputs.topology
    dataset, guess = inputs.data, inputs.guess
    if inputs.label is not None:
        dataset = inputs.data.one_vs_rest(inputs.label)
        guess = None if guess is None else np.array_split(guess, len(inputs.data.classes))[inputs.label]

    problem, names = world.on_all_ranks(lambda: problem_over(config, dataset, inputs.model), quotes_data=False)
    world.on_all_ranks(lambda: require_valid_loss(problem, section, dataset))
    risk_constraint = world.on_all_ranks(lambda: section.risk_constraint(names), quotes_data=False)

    if topology.size:
        blocks = dataset.blocks
        sample_counts = dataset.counts or [None] * len(dataset.sites)
    else:
        blocks = {0: SampleBlock.join(list(dataset.blocks.values()))}
        sample_counts = [dataset.rows]
    with_products = capacity.needs_products(config, dataset)
    instance = Instance(
        inputs.allreduce,
        topology,
        _local_problems(problem, blocks, config.min_rows if topology.size > 1 else 0, with_products),
        names,
        sample_counts,
        config.seed,
        guess=guess if guess is not None and len(guess) == len(names) else None,
        notes=dataset.notes,
        risk_constraint=risk_constraint,
        model=inputs.model,
        compiled=inputs.compiled,
        dataset=dataset,
        multiclass=None if inputs.label is None else inputs.data,
    )
    if 0 in sample_counts:
        instance = _with_placeholders(instance)
    if with_products and not (risk_constraint or inputs.model):
        instance = _conditioned(instance, config.is_discreet)
    if inputs.model:
        instance = models.balanced(instance)
    if ambiguity.clusters:
        instance = clustering.clustered(instance, ambiguity)

    reason = world.on_root(
        lambda: config.unsupported_reason(built=instance.first, risk_constraint=risk_constraint, model=inputs.model)
    )
    if reason:
        raise MethodRefusal(reason)
    world.on_all_ranks(lambda: _require_in_support(problem, dataset))
    return instance


def problem_over(config: Config, dataset: Dataset, model: Model | None = None) -> tuple[DroProblem, list[str]]:
    """The problem over these columns, and its variables' names. A radius of 1 stands in for one yet to be chosen."""
    if config.has_auto_radius:
        config = config.at_radius(1.0)
    section, columns = config.problem, dataset.columns
    assert isinstance(section, SampledSection) and config.data and config.ambiguity
    ball = config.ambiguity.build(columns, dataset.classes, config.data.standardize, dataset.find, dataset.flag_spans)
    if model:  # Only the ball counts.
        return DroProblem(always_negative(1, len(columns)), Polytope.box(np.zeros(1), np.zeros(1)), ball), model.names
    names = section.function.decision_names(columns)
    decision = section.decision.build(names, "problem.decision")
    loss = section.function.build(columns, decision)
    problem = DroProblem(loss, decision, ball, section.tail, section.decision.integer_positions(names))
    if len(dataset.classes) > 2:
        raise InputError("data.target: only a problem of kind dro takes more than two labels. Set data.positive.")
    return problem, names


def _local_problems(
    problem: DroProblem, blocks: dict[int, SampleBlock], min_rows: int = 0, with_products: bool = True
) -> dict[int, LocalDro]:
    return {
        agent: LocalDro(problem, block.values, weights=block.weights, min_rows=min_rows, with_products=with_products)
        for agent, block in blocks.items()
    }


def _with_placeholders(instance: Instance[LocalDro]) -> Instance[LocalDro]:
    """An agent without samples must still pass sums on. It gets a point of no weight, within the others' hull."""
    moments = max(instance.statistics.by_label, key=lambda of_label: of_label.count)
    point = np.clip(moments.mean, moments.lower, moments.upper)
    integer = list(instance.problem.ball.integer)
    point[integer] = np.round(point[integer])
    samples = compressed(point[None]) if is_sparse(instance.first.samples) else point[None]
    local_problems = {
        agent: local if local.samples.shape[0] else replace(local, samples=samples, weights=np.zeros(1))
        for agent, local in instance.local_problems.items()
    }
    return replace(instance, local_problems=local_problems)


def _conditioned(instance: Instance[LocalDro], discreet: bool) -> Instance[LocalDro]:
    """With what the rows show of columns that nearly cancel, and of outliers."""
    atoms = [local.unclustered for local in instance.local_problems.values()]
    summarise = instance.first.statistics_of
    found = find_conditioning(instance.problem, instance.statistics, atoms, summarise, instance.allreduce, discreet)
    if found.features is None and found.typical_sizes is None:
        return instance
    return instance.with_each(conditioning=found)


def require_valid_loss(problem: DroProblem, section: SampledSection, dataset: Dataset) -> None:
    """Refuses a user's loss that is not what the methods assume, at these samples."""
    for block in dataset.blocks.values():
        if len(block.lines):
            with user_code.as_input_error(f"problem.{section.function_key}"):
                problem.loss.validate(problem.decision, block.values)


def _require_in_support(problem: DroProblem, dataset: Dataset) -> None:
    for block in dataset.blocks.values():
        _require_block_in_support(problem, block, dataset.columns)


def _require_block_in_support(problem: DroProblem, block: SampleBlock, columns: list[str]) -> None:
    integer = list(problem.ball.integer)
    for row, column in np.argwhere(block.values[:, integer] % 1 != 0)[:1] if integer else ():
        place = f"{block.source}, row {block.lines[row]}, column '{columns[integer[column]]}'"
        raise InputError(
            f"{place}: {block.values[row, integer[column]]:g} is not whole, but ambiguity.integer names it."
        )
    if isinstance(problem.ball.support, Hull) or not has_limits(problem.ball):
        return
    for support, rows in zip(problem.ball.support, strata_of(problem.loss, block.values), strict=True):
        for row in rows[~support.contains(block.values[rows], 1e-9)][:1]:
            sample, place = block.values[row], f"{block.source}, row {block.lines[row]}"
            reason = "the sample breaks a row of A @ sample <= b"
            for column in np.flatnonzero((sample < support.lower) | (sample > support.upper))[:1]:
                place += f", column '{columns[column]}'"
                reason = f"{sample[column]:g} is not in [{support.lower[column]:g}, {support.upper[column]:g}]"
            raise InputError(f"{place}: {reason}, so it is outside the support. Widen ambiguity.support, or use hull.")


def describe(config: Config, inputs: Inputs[Dataset], instance: Instance[LocalDro]) -> list[tuple[str, str]]:
    dataset = inputs.data
    samples = counted(dataset.rows, "sample")
    if len(dataset.counts) > 1:
        samples += f", {min(dataset.counts):,} to {max(dataset.counts):,} per agent"
    assert isinstance(config.problem, SampledSection)
    if config.problem.target in ("number", "label"):
        columns = [("columns", ", ".join(dataset.columns[:-1])), ("target", dataset.columns[-1])]
    else:
        columns = [("columns", ", ".join(dataset.columns))]
    subject = models.subject(instance.model) if instance.model else _subject(config.problem)
    return [
        ("problem", f"{subject}, {counted(len(instance.names), 'variable')}"),
        ("ball", _ball(config, instance.problem)),
        ("data", samples),
        *(("read", reading) for reading in dataset.readings),
        *columns,
        *config.method.describe(instance),
        *disclosure.still_seen(config, dataset, inputs.folds),
    ]


def _subject(section: SampledSection) -> str:
    if isinstance(section, ChanceSection):
        return f"{section.function.name} chance constraint at {section.alpha:g}, {section.approximation} form"
    measure = f"CVaR at {section.tail:g}" if section.tail else "mean"
    return f"worst-case {measure} of the {section.function.name} {section.function_key}"


def _ball(config: Config, problem: DroProblem) -> str:
    assert config.ambiguity
    ball = problem.ball
    radius = "by cross-validation" if config.has_auto_radius else f"{ball.radius:g}"
    support = config.ambiguity.support if isinstance(config.ambiguity.support, str) else "as given"
    text = f"radius {radius}, order {ball.order:g}, norm {ball.norm:g}, support {support}"
    if ball.scales is not None:
        text += ", with its own scales"
    if ball.label_cost:
        text += f", label cost {ball.label_cost:g}"
    return text


def with_checks(config: Config, instance: Instance[LocalDro], record: RunRecord, point: Array | None) -> RunRecord:
    """The record after its second check, and with what else is known of x. `point` is x with the dual variables."""
    x, unclustered = record.x, instance.unclustered
    if instance.model:
        record, transport_price = models.with_checks(config, instance, record), None
        x = None  # What follows of x is for a single loss.
    else:
        record, transport_price = with_second_check(record, instance, point, config.method.tolerance)
    if x is not None and isinstance(config.problem, ChanceSection) and is_piecewise_affine(instance.problem.loss, x):
        record = replace(record, worst_case_probability=_worst_probability(unclustered, x))
    if x is not None and not instance.risk_constraint:
        notes = diagnostics.about_columns(unclustered, x) + diagnostics.about_radius(instance, record)
        record = replace(record, notes=record.notes + notes)
    if instance.before_clustering:
        record = replace(record, clustering=clustering.report(instance, x, transport_price))
    record = replace(record, training=_training_summary(unclustered))
    if config.fits_model and not instance.multiclass:
        record = diagnostics.with_model_diagnostics(config, instance, record)
    return record


def _training_summary(instance: Instance[LocalDro]) -> dict[str, Any]:
    moments, ball = instance.statistics.pooled, instance.problem.ball
    figures = {name: getattr(moments, name).tolist() for name in ("mean", "deviation", "lower", "upper")}
    scales = ball.units(instance.statistics) * ball.movable
    return figures | {"scales": scales.tolist(), "boxed": isinstance(ball.support, Hull) and ball.radius > 0}


def violation_probability(config: Config, world: World, x: Array) -> float:
    section = config.problem
    assert isinstance(section, SampledSection)
    inputs = _load_samples(config, world)
    dataset = inputs.data

    def checked() -> tuple[DroProblem, list[str]]:
        problem, names = problem_over(config, dataset)
        require_valid_loss(problem, section, dataset)
        _require_in_support(problem, dataset)
        if x.shape != (len(names),) or not np.isfinite(x).all():
            raise InputError(f"x: expected {len(names)} finite numbers.")
        if not is_piecewise_affine(problem.loss, x):
            raise InputError("problem.constraint: the probability can be computed only if it is piecewise affine.")
        return problem, names

    problem, names = world.on_all_ranks(checked)
    local_problems = _local_problems(problem, dataset.blocks)
    return _worst_probability(Instance(inputs.allreduce, inputs.topology, local_problems, names, dataset.counts), x)


def _worst_probability(instance: Instance[LocalDro], x: Array) -> float:
    atoms = [local.unclustered for local in instance.local_problems.values()]
    network_sum = instance.allreduce.network_sum("the worst-case probability")
    return worst_probability(instance.problem, instance.statistics, atoms, x, network_sum)
