"""Newton's method over the network, for the built-in losses and for decision models."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...agents.newton import NewtonAgent
from ...agents.penalised import PenalisedAgent
from ...agents.tasks import Part
from ...common.arrays import Array, Indices
from ...common.reduction import QuantisedMax, Reduction
from ...common.samples import is_sparse
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem
from ...problems.penalised import is_root_form
from ...problems.statistics import Moments
from ...solvers.dual_bound import GrowthBound
from ...solvers.ipm.certificate import Certificate
from ...solvers.ipm.epigraph import BlockVariables
from ...solvers.ipm.linear_constraints import SlackDual
from ...solvers.ipm.moves import MoveVariables
from ...solvers.ipm.predictor_corrector import Iterate
from ...solvers.ipm.shared import Memo
from ...solvers.ipm.solver import SolverState
from ...solvers.penalised.family import Family, starts_penalised
from ...solvers.penalised.queries import Evaluation, GrowthQuery, LeverageQuery, Model, Progress, Request, RoomQuery
from ...solvers.penalised.rows import LocalRows
from ..config.algorithm import NewtonSection
from ..config.ambiguity import AmbiguitySection
from ..config.problem import ConstrainedSection, DroSection, ModelSection, ProblemSection, SampledSection
from ..instance import Instance
from .admm import admm_types, without_reported_bounds
from .method import Case, NetworkAgent, Unsupported
from .tree_sums import TreeSumMethod, neighbourhood_of

_QUICK_PIECES = 16
_MAX_PIECES = 256
"""Each piece is a constraint for every sample. A newsvendor has two to the power of its products."""
_MAX_ENTRIES_MADE_DENSE = 5e7


class Newton(TreeSumMethod[NewtonSection]):
    name = "newton"
    section = NewtonSection
    side_by_side = True
    finest = 1e-8
    sends = "sums of gradients and Hessians, and sums and extremes for scaling and bounds"

    @property
    def stored(self) -> dict[str, type]:
        return {
            **admm_types(),
            **_model_types(),
            "Branches": BlockVariables,
            "Hidden": QuantisedMax,
            "Iterate": Iterate,
            "Moves": MoveVariables,
            "Pairs": SlackDual,
            "Part": Part,
            "Proof": Certificate,
            "Stage": SolverState,
            "Tally": Reduction,
            "Walls": GrowthBound,
            "Evaluation": Evaluation,
            "GrowthQuery": GrowthQuery,
            "LeverageQuery": LeverageQuery,
            "Progress": Progress,
            "Request": Request,
            "RoomQuery": RoomQuery,
        }

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        assert isinstance(case.problem, SampledSection)
        if case.ambiguity and not isinstance(case.problem, ModelSection):
            if case.problem.is_custom:
                return cls.does_not_solve(f"problems with your own {case.problem.function_key}")
            if isinstance(case.problem, ConstrainedSection) and case.problem.target:
                return cls.does_not_solve("constraints on the loss of a prediction")
            if case.ambiguity.integer:
                return cls.does_not_solve("whole steps (ambiguity.integer)")
            if case.ambiguity.has_rows:
                return cls.does_not_solve("supports with rows")
        if case.one_way:
            return cls.refusal_of_one_way_links()
        if case.model:
            if not case.model.program.cones.are_second_order:
                return cls.refusal_of_cones(case)
            if case.model.program.integer:
                return Unsupported("algorithm: newton does not take integer variables.")
            return case.missing_oracle()
        if case.built and not case.risk_constraint and (count := _piece_count(case.built.problem)) > _MAX_PIECES:
            return Unsupported(f"algorithm: newton takes a loss of up to {_MAX_PIECES} pieces, not {count:,}.")
        return super().restriction(case)

    @classmethod
    def is_preferred(cls, case: Case, keys: Collection[str]) -> bool:
        """On a network, a limit on rounds or a key of ADMM's was meant for ADMM."""
        if isinstance(case.problem, ModelSection):
            return True
        quick = not isinstance(case.problem, DroSection) or case.problem.loss.piece_count <= _QUICK_PIECES
        return quick and (case.network is None or set(keys) <= {"tolerance", "time_limit"})

    def agents(self, instance: Instance[LocalDro]) -> dict[int, NetworkAgent]:
        """The general method's; or where robustness may be a penalty, agents that try that first."""
        if instance.model or instance.risk_constraint:
            return self._model_agents(instance)
        general = partial(self._general_agent, instance, Memo())
        if not starts_penalised(instance.problem) or instance.first.clusters:
            return {agent: general(agent, instance.guess) for agent in instance.local_problems}
        model = Model(instance.problem.ball.radius, guess=instance.guess)
        return {**self.penalised_agents(instance, [model], general=general if _fits_in_full(instance) else None)}

    def _model_agents(self, instance: Instance[LocalDro]) -> dict[int, NetworkAgent]:
        from ...agents.newton_models import ModelAgent, RiskConstraintAgent
        from ...problems.derived_models import risk_constraint_model
        from ...solvers.ipm.models.solver import LocalModel

        kind, model = ModelAgent, instance.model
        if instance.risk_constraint:
            kind, model = RiskConstraintAgent, risk_constraint_model(instance.problem, instance.risk_constraint.cost)
        assert model
        limits, masks, memo = self.settings.limits, instance.allreduce.masks, Memo()
        agents: dict[int, NetworkAgent] = {}
        for agent, local in instance.local_problems.items():
            local_model = LocalModel(model, local.problem.ball, local.atoms)
            agents[agent] = kind(neighbourhood_of(instance, agent), local, local_model, limits, masks.get(agent), memo)
        return agents

    def _general_agent(self, instance: Instance[LocalDro], memo: Memo, agent: int, guess: Array | None) -> NewtonAgent:
        local, masks = instance.local_problems[agent].in_full(), instance.allreduce.masks.get(agent)
        return NewtonAgent(neighbourhood_of(instance, agent), local, self.settings.limits, guess, masks, memo)

    def penalised_agents(
        self,
        instance: Instance[LocalDro],
        models: Sequence[Model],
        folds: Mapping[int, Indices] | None = None,
        fold_moments: Sequence[Moments] = (),
        labels: Mapping[int, Array] | None = None,
        general: Callable[[int, Array | None], NewtonAgent] | None = None,
    ) -> dict[int, PenalisedAgent]:
        """For several models over the instance's rows. Fits that leave out `folds` are not proven.

        `labels` stand in for the samples' own, where there are more than two.
        """
        assert instance.dataset
        first, masks = instance.first, instance.allreduce.masks
        family = Family(
            first.problem,
            instance.statistics,
            first.conditioning,
            instance.dataset.rows,
            models,
            fold_moments,
            first.min_rows > 0,
        )
        return {
            agent: PenalisedAgent(
                neighbourhood_of(instance, agent),
                family,
                LocalRows(
                    family, local.unclustered, (folds or {}).get(agent), (labels or {}).get(agent), local.min_rows > 1
                ),
                self.settings.limits,
                masks.get(agent),
                proven=folds is None,
                general=general and partial(general, agent),
            )
            for agent, local in instance.local_problems.items()
        }

    def without_network(self) -> "Newton":
        return _PooledNewton(self.settings)

    def stored_part(self, agent: Any) -> Any:
        return agent.active if isinstance(agent, PenalisedAgent) else agent

    def restored_part(self, agent: Any, fields: Mapping[str, Any]) -> Any:
        is_general = fields.keys() == NewtonAgent.kept.keys()
        return agent.hand_over() if is_general and isinstance(agent, PenalisedAgent) else agent

    def without_boxed_bounds(self, progress: dict[str, Any], instance: Instance[LocalDro]) -> dict[str, Any] | None:
        """That release took no step in the square-root form, but three sums of its own. Those are simply redone."""
        is_unstarted = progress["agent"]["stage"].iterate is None
        if (is_unstarted and is_root_form(instance.problem)) or not _fits_in_full(instance):
            return None
        return without_reported_bounds(progress)


class _PooledNewton(Newton):
    """One agent, with all the data."""

    distributed = side_by_side = maskable = False


def _model_types() -> dict[str, type]:
    """Those in the checkpoints of a model's run, by their stored names."""
    from ...solvers.ipm.models import epigraph, progress, step, upper_bound

    return {
        "EpigraphVariables": epigraph.EpigraphVariables,
        "FixedConstraints": epigraph.FixedConstraints,
        "InnerPoint": progress.InnerPoint,
        "ModelIterate": step.ModelIterate,
        "ModelState": progress.ModelState,
        "UpperBound": upper_bound.UpperBound,
    }


def is_penalised(problem: ProblemSection, ball: AmbiguitySection) -> bool:
    """Whether the config alone shows a linear model whose cost is its mean loss, or the root of that, plus a norm."""
    if not isinstance(problem, DroSection) or problem.tail or problem.needs or ball.clusters or ball.integer:
        return False
    loss = problem.loss.declared
    adds_a_norm = ball.support == "none" and ball.order == (2 if loss.is_square else 1) and not ball.label_cost
    return bool(loss.predicts) and (adds_a_norm or (ball.radius == 0 and ball.support in ("none", "hull")))


def _fits_in_full(instance: Instance[LocalDro]) -> bool:
    """Whether the samples are dense, or few enough to be made so."""
    dataset = instance.dataset
    if dataset is None or not is_sparse(instance.first.samples):
        return True
    return dataset.rows * len(dataset.columns) <= _MAX_ENTRIES_MADE_DENSE


def is_quick(problem: DroProblem) -> bool:
    """Whether it would be preferred for a problem that has been built."""
    ball = problem.ball
    has_rows = isinstance(ball.support, tuple) and any(len(support.rows) for support in ball.support)
    return 0 < _piece_count(problem) <= _QUICK_PIECES and not (has_rows or ball.integer)


def _piece_count(problem: DroProblem) -> int:
    """A user's loss has none that are known."""
    loss = problem.loss.piecewise
    return len(loss.pieces(np.zeros(problem.decision.size), 1.0)) if loss else 0
