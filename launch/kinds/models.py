"""What the kind `model` adds to a Wasserstein problem: the user's model, and the report on its risk terms.

Every rank must call `with_model`, `balanced` and `with_checks`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common.arrays import Array, finite_or_none
from ...common.errors import SharedInputError
from ...common.reduction import QuantisedMax
from ...common.text import counted, listed
from ...oracles.distribution import TransportPlan
from ...oracles.tails import NetworkSum, sum_of_one
from ...oracles.term_risks import TermRisks
from ...oracles.wasserstein import LocalDro
from ...problems.model import FixedTerms, Model
from .. import certify, site_settings
from ..config.problem import ModelSection
from ..config.schema import Config
from ..data.dataset import Dataset
from ..instance import Inputs, Instance
from ..store import fingerprint
from ..store.pieces import Pieces, Recourse
from ..store.record import RunRecord
from . import program_rows

_MAXIMISES = "The model maximises, so the objective and the lower bound here are those of its negative."
_BINS = 32
_RANGE_STEPS = np.append(np.arange(0, 8, 0.25), 8 * 2 ** (np.arange(160) / 4))
"""In standard deviations from the mean. A histogram's ends are rounded outward to these, as each is one row's value."""


def with_model(config: Config, section: ModelSection, inputs: Inputs[Dataset]) -> Inputs[Dataset]:
    """Every rank runs the user's function, and all must get the same model."""
    world, dataset = inputs.allreduce.world, inputs.data
    compiled = world.on_all_ranks(section.compiled, quotes_data=False)
    model = world.on_all_ranks(lambda: compiled.model(config.searches_sums), quotes_data=False)
    if world.size > 1:
        site_settings.require_same(world, fingerprint.of_model(model))
    if len(dataset.columns) != compiled.columns:
        raise SharedInputError(
            f"data: the model's Uncertain has length {compiled.columns}, but a sample has "
            f"{counted(len(dataset.columns), 'column')}: {listed(dataset.columns)}. "
            "Make them agree. To pick and order the columns, name them in data.features."
        )
    if inputs.folds and not (len(model.terms) == 1 and program_rows.is_only_in_cost(model).all()):
        key, fix = ("radius", "Give a number") if config.has_auto_radius else ("validation", "Remove the key")
        raise SharedInputError(
            f"ambiguity.{key}: cross-validation takes a model with one mean or cvar, which is added to its objective. "
            f"This one has {listed(model.term_names, 3)}. {fix}, and judge the decision on other samples with evaluate."
        )
    notes = [*dataset.notes, _MAXIMISES] if compiled.maximises else dataset.notes
    return replace(inputs, data=replace(dataset, notes=notes), model=model, compiled=compiled)


def balanced(instance: Instance[LocalDro]) -> Instance[LocalDro]:
    """With any squares in the model's cones scaled to the data."""
    from ...problems.model_sizes import square_cones, with_balanced_cones

    assert instance.model
    heads = square_cones(instance.model)
    if not len(heads):
        return instance
    model = with_balanced_cones(instance.model, heads, instance.problem.ball, instance.statistics)
    return replace(instance, model=model)


def subject(model: Model) -> str:
    terms = model.terms
    cvars = int(np.sum(terms.tails < 1))
    kinds = [counted(count, name) for name, count in (("mean", len(terms) - cvars), ("CVaR", cvars)) if count]
    counts = {"piece": len(terms.term_of) - len(terms.stages), "second stage": len(terms.stages)}
    parts = [counted(count, name) for name, count in counts.items() if count]
    return f"model with the worst case of {' and '.join(kinds)}, {' and '.join(parts)}"


def with_pieces_only(instance: Instance[LocalDro], record: RunRecord) -> RunRecord:
    """A model's solution gives way to the pieces by which it is judged on other samples. They hold no code."""
    if not (instance.model and record.solution):
        return record
    x = record.solution.x
    return replace(record, solution=None, pieces=replace(_pieces(instance, _terms_at(instance, x), x), nonlinear=None))


def _terms_at(instance: Instance[LocalDro], x: Array) -> FixedTerms:
    assert instance.model and instance.compiled
    return instance.model.terms.at(instance.compiled.with_tight_auxiliaries(x))


def _pieces(instance: Instance[LocalDro], fixed: FixedTerms, x: Array) -> Pieces:
    model, compiled = instance.model, instance.compiled
    assert model and compiled
    terms = model.terms
    without_terms = x.copy()
    without_terms[terms.epigraphs] = 0.0
    weights = model.program.q[terms.epigraphs] if program_rows.has_cost_affine_in_terms(model) else None
    fixed_cost = model.program.cost(without_terms)
    tight = compiled.with_tight_auxiliaries(x) if model.recourses else x
    stages = (stage.at(tight) for stage in model.recourses)
    recourses = list(map(Recourse, compiled.recourse_names(), stages))
    return Pieces(
        fixed.forms, terms.term_of, weights, fixed_cost, compiled.maximises, terms.nonlinear, fixed.stages, recourses
    )


def with_checks(config: Config, instance: Instance[LocalDro], record: RunRecord) -> RunRecord:
    """The record after its second check, and with each term's worst risk, distribution and probability at x.

    A record that fails the check loses its bounds.
    """
    model, compiled, solution = instance.model, instance.compiled, record.solution
    assert model and compiled
    if not solution:
        return record
    terms = model.terms
    fixed, claimed = _terms_at(instance, solution.x), solution.x[terms.epigraphs]
    risks = _term_risks(instance, fixed)
    sizes = risks.sizes()
    accuracy = min(max(config.method.tolerance / 100, 1e-10), 1e-5)
    bounds, plans = risks.worst_case(solution.prices, accuracy * sizes, claimed)

    if record.certified and (finding := _contradiction(model, record, risks, plans, sizes)):
        record = certify.discredited(record, finding)
    values = np.minimum(bounds, claimed) if record.certified else bounds

    tight_x = solution.x.copy()
    tight_x[terms.epigraphs] = values
    limits = program_rows.limits(compiled, model, tight_x, sizes)
    on_samples = _term_risks(instance.unclustered, fixed) if instance.before_clustering else risks
    probabilities = on_samples.worst_probabilities(limits)
    figures = zip(model.term_names, terms.tails.tolist(), values, limits, probabilities, strict=True)
    limited = np.flatnonzero(np.isfinite(limits))
    return replace(
        record,
        solution=replace(solution, x=tight_x),
        terms=[_term_entry(*of_term) for of_term in figures],
        pieces=_pieces(instance, fixed, solution.x),
        histograms=_histograms(instance, on_samples.values, on_samples.masses),
        worst_case=_plan_tables(instance, plans, len(terms)) if instance.problem.ball.radius else {},
        worst_case_probability=finite_or_none(probabilities[limited].item()) if len(limited) == 1 else None,
    )


def _contradiction(
    model: Model, record: RunRecord, risks: TermRisks, plans: Sequence[TransportPlan], sizes: Array
) -> str | None:
    """The plans lie in the ball, so no term's risk under its own can exceed its epigraph variable.

    Beside that, x must meet the rows of the program, and cost no more than the objective.
    """
    assert record.solution
    program, x = model.program, record.solution.x
    attained, claimed = risks.under(plans), x[model.terms.epigraphs]
    for term in np.flatnonzero(~(attained <= claimed + 1e-9 * sizes + 16 * risks.rounding_errors())):
        name = model.term_names[term]
        return f"a distribution in the ball gives '{name}' a risk of {attained[term]:.9g}, above {claimed[term]:.9g}"
    if not program_rows.are_met(program, x, float(sizes.max())):
        return "x breaks a constraint of the model"
    if record.objective is not None and not program_rows.costs_at_most(program, x, record.objective):
        return f"x costs {program.cost(x):.9g}, above {record.objective:.9g}"
    return None


def _network_sum(instance: Instance[LocalDro], about: str) -> NetworkSum:
    assert instance.dataset
    is_one_table = len(instance.sample_counts) == len(instance.dataset.blocks) == 1
    return sum_of_one if is_one_table else instance.allreduce.network_sum(about)


def _term_risks(instance: Instance[LocalDro], fixed: FixedTerms) -> TermRisks:
    atoms = [centres for centres, _ in certify.centres_of(instance).values()]
    network_sum = _network_sum(instance, "the worst-case distribution's transport and cost")
    if fixed.stages:
        from ...oracles.recourse.risks import TwoStageRisks

        return TwoStageRisks(fixed, instance.problem.ball, instance.statistics, atoms, network_sum)
    return TermRisks(fixed, instance.problem.ball, instance.statistics, atoms, network_sum)


def _term_entry(name: str, alpha: float, value: float, limit: float, probability: float) -> dict[str, Any]:
    figures = {"value": value, "limit": limit, "probability": probability}
    return {"name": name, "alpha": alpha} | {key: finite_or_none(figure) for key, figure in figures.items()}


def _plan_tables(instance: Instance[LocalDro], plans: Sequence[TransportPlan], count: int) -> dict[int, Any]:
    assert instance.dataset
    tables = {}
    for (agent, centres), plan in zip(certify.centres_of(instance).items(), plans, strict=True):
        samples, terms = np.divmod(plan.sources, count)
        order = np.lexsort([samples, terms])
        by_term = TransportPlan(samples[order], plan.points[order], plan.masses[order])
        tables[agent] = {"term": terms[order]} | certify.plan_table(*centres, by_term, instance.dataset.columns)
    return tables


def _histograms(instance: Instance[LocalDro], values: Sequence[Array], masses: Sequence[Array]) -> dict[str, Any]:
    """Of each term's values at the samples of the whole network."""
    about = "histograms of the risk terms"
    network_sum = _network_sum(instance, about)
    parts = list(zip(values, masses, strict=True))
    mean = network_sum([mass @ each for each, mass in parts])
    deviation = np.sqrt(network_sum([mass @ np.square(each - mean) for each, mass in parts]))
    scores = [(each - mean) / (deviation + 1e-300) for each in values]
    extremes = [QuantisedMax(np.hstack([-each, each]).max(axis=0, initial=0.0), _RANGE_STEPS) for each in scores]
    steps = np.searchsorted(_RANGE_STEPS[:-1], instance.allreduce.max(about, extremes))
    below, above = np.maximum(_RANGE_STEPS[steps], _RANGE_STEPS[1]).reshape(2, -1)

    def shares(scores: Array, masses: Array) -> np.ndarray:
        bins = np.clip((scores + below) / (below + above) * _BINS, 0, _BINS - 1).astype(int)
        cells = bins + _BINS * np.arange(len(mean))
        return np.bincount(cells.ravel(), np.repeat(masses, len(mean)), _BINS * len(mean)).reshape(-1, _BINS)

    return {
        "deviation": deviation.tolist(),
        "lower": (mean - below * deviation).tolist(),
        "upper": (mean + above * deviation).tolist(),
        "shares": network_sum(list(map(shares, scores, masses))).round(9).tolist(),
    }
