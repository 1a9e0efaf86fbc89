"""What is proven after a run: bounds for methods that have none, unboundedness, and a second check of the result.

Every rank must call each public function here, as they take sums over the network.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices
from ..common.errors import SolverError
from ..common.samples import dense
from ..common.text import listed
from ..network.links import Conditions
from ..network.topology import Topology
from ..oracles.distribution import TransportPlan, empty_plan, risk_under_plans, worst_distribution
from ..oracles.tails import NetworkSum, tail_threshold
from ..oracles.wasserstein import DroProgram, LocalDro
from ..problems.ambiguity import DroProblem
from ..problems.clusters import Atoms
from ..problems.coordinates import Coordinates
from ..problems.losses.max_affine import always_negative
from ..problems.risk_constraint import RiskConstraint
from ..problems.sip import HARD, Planes
from ..solvers.bounds import ARTIFICIAL_BOUND, Bounds
from ..solvers.outcome import Outcome, Status, StoppingRule
from ..solvers.subproblems.linear import LinearModel
from .config.algorithm import AdmmSection, NewtonSection
from .instance import Instance
from .methods.admm import Admm, PublishedAdmm
from .methods.custom import CustomMethod
from .methods.newton import Newton, is_quick
from .runner import Run, run_silently
from .store.assembly import Reports
from .store.record import RunRecord, with_status

if TYPE_CHECKING:
    from ..agents.admm import AdmmAgent
    from ..agents.admm_paper import PaperAgent
    from ..agents.host import Host


def bounded_outcomes(run: Run) -> dict[int, Outcome]:
    """The outcome of each of this rank's agents, with both bounds. Most methods have proven their own."""
    if isinstance(run.method, PublishedAdmm):
        return _bounds_from_multipliers(run, run.method.largest_epsilon)
    if isinstance(run.method, CustomMethod):
        return _bounds_from_reference(run)
    if isinstance(run.method, Admm) and run.method.settings.time_limit and not isinstance(run.instance.first, LocalDro):
        return _at_one_point(run)
    return run.outcomes()


def _at_one_point(run: Run) -> dict[int, Outcome]:
    """Private variables must belong to one point, though a time limit can halt ADMM's agents one check apart."""
    agents: Mapping[int, AdmmAgent] = run.agents
    outcomes = run.outcomes()
    shared_size = len(run.instance.names)
    facts = [np.array([each.objective, each.u is not None and len(each.u) > shared_size]) for each in outcomes.values()]
    highest, any_private = run.instance.allreduce.max("the upper bound, and whether there are private variables", facts)
    return {
        index: agents[index].outcome_before_last_check() if any_private and outcome.objective < highest else outcome
        for index, outcome in outcomes.items()
    }


# Bounds for the published ADMM.


@deadline.renewed_grace()
def _bounds_from_multipliers(run: Run, epsilon: float) -> dict[int, Outcome]:
    """The upper bound is the cost of the agents' mean estimate, or of a point near it.

    For the lower bound, take the agents' multipliers p_i less their mean, so that they sum to zero. By weak duality

        sum_i min_y (cost_i(y) + p_i @ y)  <=  min_y sum_i cost_i(y).

    The point counts as optimal within the largest epsilon, which is the paper's promise.
    """
    agents: list[PaperAgent] = list(run.agents.values())
    allreduce = run.instance.allreduce
    network_sum = allreduce.network_sum("estimates, multipliers and bounds")
    count = network_sum([1] * len(agents))
    program = agents[0].program
    bounds = Bounds(program, run.method.tolerance)

    mean = network_sum([agent.estimate for agent in agents]) / count
    mean = program.domain.leading(program.shared_size).clip(mean)
    mean = allreduce.world.broadcast(program.repair(mean))
    distances = epsilon * np.geomspace(0.04, 400, 24)
    nearby = [y for distance in distances for y in program.alternative_points(mean, distance)]
    for y in [mean, *nearby]:
        costs = [deadline.attempt(partial(_local_cost, agent, y, bounds.allowed_gap / 20), np.inf) for agent in agents]
        cost = float(network_sum(costs))
        bounds.offer(y, cost if program.is_admissible(y) else np.inf)

    mean_multiplier = network_sum([agent.multiplier for agent in agents]) / count
    minima = [
        deadline.attempt(partial(_local_minimum, agent, agent.multiplier - mean_multiplier, bounds), -np.inf)
        for agent in agents
    ]
    bounds.raise_lower(float(network_sum(minima)))

    stop_reasons = allreduce.allgather("why the agent stopped", [agent.stop_reason for agent in agents])
    met = bounds.gap <= epsilon + bounds.allowed_gap
    outcome = bounds.outcome(next(filter(None, stop_reasons), Status.ROUND_LIMIT))
    if bounds.lower == np.inf or (met and outcome.lower_bound > -np.inf):
        outcome = replace(outcome, status=Status.INFEASIBLE if bounds.best is None else Status.OPTIMAL)
    return {
        index: replace(
            outcome,
            u=None if outcome.u is None else np.append(outcome.u, agent.u[program.shared_size :]),
            cuts=agent.cuts.count,
            retries=agent.cuts.retries,
            trace=agent.trace,
        )
        for index, agent in zip(run.agents, agents, strict=True)
    }


def _local_cost(agent: "PaperAgent", y: Array, accuracy: float) -> float:
    """An upper bound on the agent's cost at y, if its hard constraints hold there to within its epsilon."""
    program, epsilon = agent.program, agent.epsilons.last
    u = np.append(y, agent.u[len(y) :])
    if program.constrained and program.deepest_cut(u, np.zeros(program.term_count), epsilon / 4).upper_bound > epsilon:
        return np.inf
    return program.separate(u, accuracy).cost


def _local_minimum(agent: "PaperAgent", multiplier: Array, bounds: Bounds) -> float:
    """A lower bound on min_y cost(y) + multiplier @ y, by Kelley's cutting planes in a growing trust region."""
    program, region = agent.program, bounds.region()
    accuracy = bounds.allowed_gap / 20
    slack = bounds.allowed_gap / 100
    term_count = program.term_count + 1  # The last term is multiplier @ y.
    model = LinearModel(term_count, program.domain, program.scaling)
    # The cuts begin with a floor under each term, which is only a guess where the cost has no known least value.
    cuts = agent.cuts.tangents(agent.u)
    guessed = program.term_count if program.least_cost == -np.inf else 0
    model.add(cuts[np.arange(guessed, len(cuts))])
    model.add(program.separate(agent.u, accuracy).planes)
    slope = np.pad(multiplier, (0, len(agent.u) - len(multiplier)))
    model.add(Planes(slope[None], np.zeros(1), np.array([program.term_count])))

    best = -np.inf
    for radius in np.geomspace(1e-2, ARTIFICIAL_BOUND, 9).repeat(5):
        try:
            solution = model.minimise(region.domain, agent.u, radius)
            best = max(best, region.lower_bound(model.planes, term_count, solution))
            planes = program.separate(solution.u, accuracy).planes
        except SolverError:
            break
        violations = planes.at(solution.u) - model.planes.term_maxima(solution.u, term_count)[planes.terms]
        converged = violations[(planes.terms != HARD) | (violations > 0)].sum() < slack
        if (converged and not solution.at_trust_boundary) or deadline.has_passed():
            return max(best, region.corrected_lower_bound(model.planes, term_count, solution, slack))
        model.add(planes)
    return best


# Bounds for a user's agents.

_ENDINGS = (Status.FAILED, Status.TIME_LIMIT, Status.ROUND_LIMIT, Status.STOPPED)
"""The first that any agent had is the run's."""


def _bounds_from_reference(run: Run) -> dict[int, Outcome]:
    """Neither bound rests on anything that the user's agents did.

    The upper bound is the worst-case cost of their mean estimate. The lower bound is that of one of our own methods,
    run afterwards on perfect links. Its messages and its work are not counted.
    """
    hosts: list[Host] = list(run.agents.values())
    instance, tolerance = run.instance, run.method.tolerance
    programs = [cast(DroProgram, host.cost.program) for host in hosts]
    program = programs[0]
    network_sum = instance.allreduce.network_sum("estimates and their worst-case cost")
    status, notes = _ending(instance, hosts)
    if not program.certified:
        notes.append("The searches for this loss prove nothing, so no point is called optimal.")
    mean = network_sum([host.point for host in hosts]) / instance.topology.size

    reference = _reference_solve(instance, tolerance / 10)
    lower = reference.lower_bound
    outcome = Outcome(status, None, np.inf, lower, reference.certified, notes=tuple(notes), explained=True)
    if reference.status is Status.INFEASIBLE:
        outcome = replace(outcome, status=Status.INFEASIBLE)
    else:
        y = instance.world.broadcast(program.repair(hosts[0].cost.nearest_allowed(mean)))
        if program.is_admissible(y):
            size = min(abs(reference.objective), program.scaling.scale) or program.scaling.scale
            y, upper = worst_case_cost(programs, y, tolerance * size / 100, network_sum)
            rule = StoppingRule(upper, tolerance, program.rounding_level(y, upper))
            outcome = replace(outcome, x=program.decision(y), u=y)
            if np.isfinite(upper):
                proven = reference.certified and status is not Status.FAILED and rule.is_met(lower)
                outcome = rule.finalise(replace(outcome, status=Status.OPTIMAL if proven else status))
    return {agent: replace(outcome, trace=host.trace) for agent, host in zip(run.agents, hosts, strict=True)}


def _ending(instance: Instance[LocalDro], hosts: list["Host"]) -> tuple[Status, list[str]]:
    endings = [(host.status, host.stopped, host.failure, host.unsaved_attributes) for host in hosts]
    endings = instance.allreduce.allgather("how the agent ended", endings)
    statuses, stopped, failures, unsaved = zip(*endings, strict=True)
    status = min(statuses, key=_ENDINGS.index)
    notes = [failure for failure in failures if failure][:1]
    if status is Status.ROUND_LIMIT:
        running = [str(agent) for agent, has_stopped in enumerate(stopped) if not has_stopped]
        notes.append(f"At algorithm.max_rounds, agent{'s' * (len(running) > 1)} {listed(running)} had not stopped.")
    if names := sorted(set().union(*unsaved)):
        notes.append(f"The agent changed {listed(names)}, which a resume would lose. Add to its state what matters.")
    return status, notes


def _reference_solve(instance: Instance[LocalDro], tolerance: float) -> Outcome:
    if is_quick(instance.problem):
        method = Newton(NewtonSection(tolerance=tolerance))
    else:
        method = Admm(AdmmSection(tolerance=tolerance))
    topology = instance.topology
    perfect = Topology(topology.neighbourhoods, conditions=Conditions(timeout=topology.conditions.timeout))
    run = run_silently(method, replace(instance, topology=perfect))
    local_outcomes = [replace(outcome, trace=[]) for outcome in run.outcomes().values()]
    outcomes = instance.allreduce.allgather("the agent's outcome", local_outcomes)
    best = max(outcomes, key=lambda outcome: outcome.lower_bound)
    return replace(best, certified=all(outcome.certified for outcome in outcomes))


def worst_case_cost(
    programs: Sequence[DroProgram], y: Array, accuracy: float, network_sum: NetworkSum
) -> tuple[Array, float]:
    """y = (x, CVaR threshold, transport price) with the last two chosen for its x, and a proven bound on its cost."""
    problem, statistics = programs[0].coordinates.problem, programs[0].coordinates.statistics
    atoms = [program.atoms for program in programs]
    size = problem.decision.size
    y = y.copy()
    if problem.ball.has_budget:
        _, y[-1] = worst_distribution(problem, statistics, atoms, y[:size], float(y[-1]), accuracy, network_sum)
    if problem.tail:
        losses = [program.worst_case(y, accuracy)[1].upper_bounds for program in programs]
        weights = [local.weights for local in atoms]
        _, y[size], _ = tail_threshold(losses, weights, problem.tail * statistics.pooled.count, network_sum)
    return y, float(network_sum([program.upper_bound(y, accuracy) for program in programs]))


# Unboundedness.


def with_unboundedness_checked(run: Run, reports: Reports) -> Reports:
    """A method's status `unbounded` is only a suspicion until a ray is found. Only rank 0 has the `reports`."""
    if run.instance.model:  # Its methods prove that themselves.
        return reports

    def suspicion() -> tuple[bool, bool]:
        outcome, _ = reports[0]
        return outcome.status is Status.UNBOUNDED, outcome.x is not None

    suspected, feasible = run.instance.world.on_root(suspicion)
    if not suspected:
        return reports
    can_check = isinstance(run.instance.first, LocalDro) and run.instance.problem.loss.recession() is not None
    has_ray = _has_ray(run, feasible) if can_check else None
    return [(_after_check(outcome, has_ray), traffic) for outcome, traffic in reports]


def _has_ray(run: Run, feasible: bool) -> bool:
    """Whether the problem is feasible, and its cost falls without end in some direction r.

    Far along r, a loss of affine pieces changes at the rate of its recession function: the same pieces without their
    constant parts. The worst case is subadditive, so

        risk(x + t r)  <=  risk(x) + t * (the risk of the recession function at r).

    A ray is an allowed r at which that rate is negative; or under a constraint, at most zero while the cost falls.
    Finding one is a problem of the same kind, whose proven upper bound is the certificate.
    """
    instance: Instance[LocalDro] = run.instance
    problem, constraint = instance.problem, instance.risk_constraint
    recession = problem.loss.recession()
    assert recession

    def solve_roughly(problem: DroProblem, constraint: RiskConstraint | None) -> Outcome:
        method = replace(run.method, settings=run.method.settings.changed(tolerance=0.5, max_rounds=None))
        changed = replace(instance.with_each(problem=problem), risk_constraint=constraint)
        outcome, *_ = run_silently(method, changed).outcomes().values()
        return instance.world.broadcast(replace(outcome, trace=[]))

    if not feasible:
        if constraint:
            found = solve_roughly(problem, replace(constraint, cost=0 * constraint.cost))
        else:
            always_met = always_negative(problem.decision.size, instance.first.samples.shape[1])
            found = solve_roughly(replace(problem, loss=always_met), RiskConstraint(np.zeros(problem.decision.size)))
        if found.x is None:
            return False

    cone = problem.decision.recession_cone()
    for ray in recession.free_rays(strictly=not constraint):
        if cone.contains(ray) and (not constraint or constraint.cost @ ray < 0):
            return True
    statistics = instance.statistics
    _, natural_steps = problem.loss.initial_guess(statistics.pooled, problem.ball.displacement(statistics), cone)
    lengths = natural_steps.diagonal()
    directions = cone.with_box(cone.clip(-lengths), cone.clip(lengths))
    rates = replace(problem, loss=recession, decision=directions, integer=())
    found = solve_roughly(rates, constraint and replace(constraint, margin=0.0))
    return found.certified and found.objective < 0


def _after_check(outcome: Outcome, has_ray: bool | None) -> Outcome:
    """`has_ray` is None if there was no way to check."""
    if has_ray is False:
        note = "The decision grew very large, but no direction was found in which the cost falls without end."
        return replace(outcome, status=Status.FAILED, notes=(f"{note} Bound the decision.",))
    if has_ray:
        note = "The cost falls without end along a direction that was checked."
    else:
        note = "The cost kept falling as far as it was followed. For your own function that is not a proof."
    return Outcome(
        Status.UNBOUNDED,
        certified=bool(has_ray),
        notes=(f"{note} Bound the decision.",),
        cuts=outcome.cuts,
        retries=outcome.retries,
        trace=outcome.trace,
        fallback=outcome.fallback,
    )


# The second check of a Wasserstein problem's result.


def with_second_check(
    record: RunRecord, instance: Instance[LocalDro], point: Array | None, tolerance: float
) -> tuple[RunRecord, float | None]:
    """The record with a worst-case distribution for its x, and the transport price at that distribution.

    That distribution lies in the ball, so the risk of x under it cannot exceed the upper bound. If it does, or if x
    is not an allowed decision, the record loses its bounds.
    """
    x, problem, constraint = record.x, instance.problem, instance.risk_constraint
    if x is None:
        return record, None
    if record.certified and not problem.decision.contains(x):
        record = discredited(record, "x breaks problem.decision")
    if point is None or problem.ball.split or (constraint and constraint.form != "cvar"):
        return record, None
    price_position = min(len(x) + bool(problem.tail), len(point) - 1)
    return _with_worst_case(record, instance, x, float(point[price_position]), tolerance)


def _with_worst_case(
    record: RunRecord, instance: Instance[LocalDro], x: Array, price_guess: float, tolerance: float
) -> tuple[RunRecord, float | None]:
    network_sum = instance.allreduce.network_sum("the worst-case distribution's transport and cost")
    coordinates = Coordinates(instance.problem, instance.statistics, features=instance.first.conditioning.features)
    problem, statistics = coordinates.problem, coordinates.statistics
    x = coordinates.to_internal(x)
    centres = centres_of(instance)
    atoms = [Atoms(coordinates.shift_points(given.points), given.weights) for given, _ in centres.values()]

    size = abs(record.objective or 0.0)
    if instance.risk_constraint or not size:
        sums = [np.abs(problem.loss.values(x, points)) @ weights for points, weights in atoms]
        size = float(network_sum(sums)) / statistics.pooled.count or 1.0

    plans = [empty_plan(local) for local in atoms]
    transport_price = None
    if problem.ball.radius:
        accuracy = min(tolerance, 1e-3) * size / 2
        plans, transport_price = worst_distribution(
            problem, statistics, atoms, x, price_guess, accuracy, network_sum, instance.first.min_rows
        )
        dataset = instance.dataset
        assert dataset
        columns = dataset.columns[:-1] if dataset.classes and not problem.ball.flip_cost else dataset.columns
        tables = {
            agent: plan_table(*centres[agent], plan._replace(points=plan.points + coordinates.origin), columns)
            for agent, plan in zip(centres, plans, strict=True)
        }
        record = replace(record, worst_case=tables)

    risk = risk_under_plans(problem, atoms, plans, x, network_sum)
    bound = 0.0 if instance.risk_constraint else record.objective
    if record.certified and bound is not None:
        magnitudes = statistics.pooled.magnitude + problem.ball.displacement(statistics)
        rounding = problem.loss.rounding_error(x, magnitudes, risk)
        if not risk <= bound + 1e-9 * size + 16 * rounding:
            record = discredited(record, f"a distribution in the ball gives x a risk of {risk:.9g}, above {bound:.9g}")
    return record, transport_price


def centres_of(instance: Instance[LocalDro]) -> dict[int, tuple[Atoms, Indices]]:
    """Each agent's samples or centroids, and the number by which the user knows each."""
    if instance.before_clustering:
        local_problems = instance.local_problems.items()
        return {agent: (local.atoms, np.arange(len(local.atoms.points))) for agent, local in local_problems}
    assert instance.dataset
    return {agent: (Atoms(block.values, block.masses), block.lines) for agent, block in instance.dataset.blocks.items()}


def plan_table(atoms: Atoms, rows: Indices, plan: TransportPlan, columns: list[str]) -> dict[str, Any]:
    table = {"row": rows[plan.sources], "mass": plan.masses}
    for side, points in (("from", dense(atoms.points[plan.sources])), ("to", plan.points)):
        table.update(zip([f"{side} {name}" for name in columns], points.T, strict=False))
    return table


def discredited(record: RunRecord, finding: str) -> RunRecord:
    note = f"The result failed its second check, so neither bound can be trusted: {finding}."
    return replace(with_status(record, Status.FAILED, note), certified=False, lower_bound=None)
