"""What the pipeline passes along: the inputs that a rank has loaded, and the instance that it builds from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ..common.arrays import Array
from ..network.allreduce import AllReduce
from ..network.topology import Topology
from ..network.world import World
from ..oracles.wasserstein import LocalDro
from ..problems.ambiguity import DroProblem
from ..problems.model import Model
from ..problems.risk_constraint import RiskConstraint
from ..problems.robust_lp import UncertainRows
from ..solvers.subproblems.bases import NamedRows

if TYPE_CHECKING:
    from ..problems.modelling import CompiledProblem
    from .data.dataset import Dataset, Folds

D = TypeVar("D")
P = TypeVar("P")


@dataclass(frozen=True)
class Inputs(Generic[D]):
    """The network, and the data of this rank's agents. Several instances may be built from them."""

    allreduce: AllReduce
    topology: Topology
    """It is empty for a central method."""
    data: D
    guess: Array | None = None
    """A decision that a method may start from."""
    label: int | None = None
    """Where a classifier has more than two labels, the one to fit against the rest."""
    folds: "Folds | None" = None
    max_side_by_side: int = 1024
    """How many instances fit in memory at once."""
    model: Model | None = None
    compiled: "CompiledProblem | None" = None


@dataclass(frozen=True)
class LocalLp:
    """One agent's part of an uncertain linear program. All but its `constraints` are the same for every agent."""

    cost: Array
    box: Array
    """The half-widths of the box that bounds the first programs."""
    units: Array | None
    common_rows: NamedRows
    constraints: UncertainRows

    @property
    def is_uncertain(self) -> bool:
        return self.constraints.noise is not None


@dataclass(frozen=True)
class Instance(Generic[P]):
    """One problem, ready for a method, as this rank sees it."""

    allreduce: AllReduce
    topology: Topology
    local_problems: Mapping[int, P]
    """Those of this rank's agents: each a LocalDro, a LocalSip or a LocalLp. A central method has one, for agent 0."""
    names: list[str]
    """Of the entries of x."""
    sample_counts: Sequence[int | None]
    """For every agent in the network. They are None under masks."""
    seed: int = 0
    guess: Array | None = None
    notes: list[str] = field(default_factory=list)
    """What the user should know about the input."""

    # The rest is for Wasserstein problems.
    risk_constraint: RiskConstraint | None = None
    model: Model | None = None
    """For the kind `model`. The local problems then hold the samples and the ball, and no real loss."""
    compiled: "CompiledProblem | None" = None
    """What the model came from."""
    dataset: "Dataset | None" = None
    multiclass: "Dataset | None" = None
    """The dataset with all its labels, if `dataset` has one against the rest."""
    before_clustering: "Instance[P] | None" = None

    @property
    def world(self) -> World:
        return self.allreduce.world

    @property
    def first(self) -> P:
        """Any local problem will do for what they all share."""
        return next(iter(self.local_problems.values()))

    @property
    def problem(self: "Instance[LocalDro]") -> DroProblem:
        return self.first.problem

    @property
    def unclustered(self) -> "Instance[P]":
        """The instance whose ball lies around the samples themselves."""
        return self.before_clustering or self

    @cached_property
    def statistics(self: "Instance[Any]") -> Any:
        """The summary of all local problems. The first use is an all-reduce, so every rank must make it."""
        return self.allreduce.reduce([local.summary() for local in self.local_problems.values()])

    def with_each(self: "Instance[LocalDro]", **changes: Any) -> "Instance[LocalDro]":
        """With the same change to every local problem."""
        changed = {agent: replace(local, **changes) for agent, local in self.local_problems.items()}
        return replace(self, local_problems=changed)
