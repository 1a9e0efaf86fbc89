"""Benders decomposition over the network, for second stages and for integer decisions."""

from collections.abc import Collection
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...agents.tasks import Part
from ...common.reduction import QuantisedMax, Reduction
from ...common.text import listed
from ...oracles.wasserstein import LocalDro
from ...problems.statistics import Moments, SampleStatistics
from ..config.algorithm import BendersSection
from ..config.problem import DroSection, Feature, ModelSection
from ..instance import Instance
from .method import Case, NetworkAgent, Unsupported
from .tree_sums import TreeSumMethod, neighbourhood_of

if TYPE_CHECKING:
    from ...solvers.benders.cuts import Infeasibility

_FEW_PIECES = 16
_NO_RECOURSE = "The second stage is part of the cause: no such decision leaves it feasible throughout the ball."
_ADVICE = "Let its rows be missed at a price, as unmet demand is, or narrow ambiguity.support."


class Benders(TreeSumMethod[BendersSection]):
    name = "benders"
    section = BendersSection
    features = (Feature.INTEGERS, Feature.SPLIT_MASS)
    similar = ("reformulation",)
    takes_second_stages = True
    sends = "sums of cutting planes and of bounds, the root's next point, and sums and extremes for scaling"
    exposure = "benders sums planes over groups of rows, and those at nearby points can differ by a single row"

    @property
    def stored(self) -> dict[str, type]:
        from ...common.matrices import Entries
        from ...solvers.benders import cuts, layout, search, solver, tree

        return {
            "BendersState": solver.BendersState,
            "Candidate": layout.Candidate,
            "Cuts": layout.Cuts,
            "Entries": Entries,
            "Infeasibility": cuts.Infeasibility,
            "Moments": Moments,
            "Part": Part,
            "QuantisedMax": QuantisedMax,
            "Reduction": Reduction,
            "SampleStatistics": SampleStatistics,
            "SearchState": search.SearchState,
            "Tree": tree.Tree,
        }

    @classmethod
    def restriction(cls, case: Case) -> Unsupported | None:
        if case.one_way:
            return cls.refusal_of_one_way_links()
        if case.min_rows > 1 and case.network:
            return Unsupported(f"data.min_rows cannot be kept: {cls.exposure}. To run it anyway, remove the key.")
        if case.model and not case.model.program.cones.are_second_order:
            return cls.refusal_of_cones(case)
        if case.built and case.built.problem.ball.splits_mass and not _has_affine_pieces_in_box(case):
            return Unsupported("ambiguity.order: inf_split under benders needs affine pieces, and a box or no support.")
        return super().restriction(case)

    @classmethod
    def is_preferred(cls, case: Case, keys: Collection[str]) -> bool:
        """On a network for what newton refuses, and anywhere for a loss with many pieces but a simple second stage.

        Not with clusters: a central method forms them from all the samples, and so solves another problem.
        """
        problem, ball = case.problem, case.ambiguity
        if isinstance(problem, ModelSection) or case.features:
            return case.network is not None and not (ball and ball.clusters)
        if not (isinstance(problem, DroSection) and problem.loss.has_second_stage and ball and ball.has_corners):
            return False
        return problem.loss.piece_count > _FEW_PIECES and set(keys) <= {"tolerance", "time_limit"}

    def agents(self, instance: Instance[LocalDro]) -> dict[int, NetworkAgent]:
        from ...agents.benders import BendersAgent
        from ...problems.derived_models import loss_model
        from ...solvers.benders.attempts import LocalBenders

        constraint, columns = instance.risk_constraint, instance.first.samples.shape[1]
        model = instance.model or loss_model(instance.problem, columns, constraint.cost if constraint else None)
        return {
            agent: BendersAgent(
                neighbourhood_of(instance, agent),
                LocalBenders(model, local, is_derived=not instance.model),
                self.settings.limits,
                instance.allreduce.masks.get(agent),
                partial(_describe, instance, agent),
            )
            for agent, local in instance.local_problems.items()
        }

    def without_network(self) -> "Benders":
        return _PooledBenders(self.settings)


class _PooledBenders(Benders):
    """One agent, with all the data."""

    distributed = maskable = False


def _has_affine_pieces_in_box(case: Case) -> bool:
    assert case.built and case.ambiguity
    if case.ambiguity.has_rows or case.ambiguity.integer:
        return False
    if case.model:
        return not (case.model.terms.stages or case.model.terms.nonlinear)
    return case.built.problem.loss.coefficients() is not None


def _describe(instance: Instance[LocalDro], agent: int, found: "Infeasibility") -> str:
    """Only the agent with the worst sample names one, and under masks none does."""
    dataset, local = instance.dataset, instance.local_problems[agent]
    assert dataset
    if not found.violation or local.min_rows:
        return f"{_NO_RECOURSE} {_ADVICE}"
    names = dataset.columns
    if found.sample is None:
        ways = [f"'{names[j]}' {'rises' if found.point[j] > 0 else 'falls'}" for j in np.flatnonzero(found.point)]
        return f"{_NO_RECOURSE} The last one tried fails once {listed(ways)} far enough. {_ADVICE}"

    place = f"a cluster of agent {agent}"
    if not local.clusters:
        blocks = [dataset.blocks[agent]] if instance.topology.size else dataset.blocks.values()
        place = [f"{block.source}, row {line}" for block in blocks for line in block.lines][found.sample]
    if (found.point != local.atoms.points[found.sample]).any():
        place = f"a point to which the ball moves {place}"
    entries = listed([f"{name} = {value:g}" for name, value in zip(names, found.point, strict=True)], 12)
    return f"{_NO_RECOURSE} The last one tried fails at {place}: {entries}. {_ADVICE}"
