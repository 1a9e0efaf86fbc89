"""What every entry of the table says about its method."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from ...common.errors import SharedInputError
from ..config.algorithm import AlgorithmSection
from ..config.ambiguity import AmbiguitySection
from ..config.network import NetworkSection
from ..config.problem import Feature, ProblemSection

S = TypeVar("S", bound=AlgorithmSection)


class MethodRefusal(SharedInputError):
    """The method does not take the problem, now that it is built. Another may."""


@dataclass(frozen=True)
class Method(Generic[S]):
    """The class is the entry, and an instance is the method with one run's settings."""

    settings: S

    name: ClassVar[str]
    variant: ClassVar[str] = "default"
    section: ClassVar[type[AlgorithmSection]]
    kinds: ClassVar[tuple[str, ...]]
    """The kinds of problem that it solves."""
    features: ClassVar[tuple[Feature, ...]] = ()
    offered: ClassVar[bool] = True
    """Whether its name alone is enough, so that it can be a default or be suggested."""
    similar: ClassVar[tuple[str, ...]] = ()
    """The methods to advise first when it refuses a problem, if they take it."""
    finest: ClassVar[float] = 1e-5
    """A tolerance that it meets as a rule, for a reference."""
    distributed: ClassVar[bool] = False
    shares_sums: ClassVar[bool] = False
    """Whether several problems, such as folds, should run side by side in the same messages."""
    maskable: ClassVar[bool] = False
    """Whether all that it sends are sums, which masks can cover."""
    splits_cost: ClassVar[bool] = True
    """Whether each agent traces its own part of the cost, and not the whole cost of its candidate."""
    stored: ClassVar[Mapping[str, type]] = {}
    """The messages and other values that its checkpoints hold, by their stored names."""
    notes: ClassVar[tuple[str, ...]] = ()
    """What each of its results should say."""

    @classmethod
    def lacks(cls, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        """The part of a problem that it does not solve."""
        needs = (ambiguity.needs if ambiguity else {}) | problem.needs
        if unmet := [words for feature, words in needs.items() if feature not in cls.features]:
            return unmet[0]
        return cls.unserved(problem, ambiguity) if problem.kind in cls.kinds else f"problems of kind {problem.kind}"

    @classmethod
    def is_preferred(cls, problem: ProblemSection, network: NetworkSection | None, keys: Collection[str]) -> bool:
        """False puts it last among the defaults of a config that sets these keys of `algorithm`."""
        return True

    @classmethod
    def unserved(cls, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        """What else it does not solve, among problems that have only its kinds and features."""
        return None

    def objection(self, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        """Any other reason why the problem does not suit it. It names no other method: the caller adds those."""
        return None

    def unsupported_reason(
        self, problem: ProblemSection, ambiguity: AmbiguitySection | None, network: NetworkSection | None
    ) -> str | None:
        """Why it does not take a config, as far as that shows before the data is read."""
        if gap := self.lacks(problem, ambiguity):
            return f"algorithm: {self.name} does not solve {gap}."
        if objection := self.objection(problem, ambiguity):
            return objection
        if network and network.masked and not self.maskable:
            return (
                f"network.masked: under {self.name} each agent's estimates cross in the clear, and they show the slope "
                "of its cost."
            )
        if network is None and self.without_network().distributed:
            return f"{self.name} needs 'network', such as {{topology: ring, agents: 6}}."
        return None

    def one_way_objection(self) -> str | None:
        """Why it cannot run where some link goes only one way."""
        return None

    def load_code(self) -> None:
        """If it has any of the user's, so that faults in that show before anything runs."""

    def without_network(self) -> "Method[S]":
        """What stands in for it in a config that has no network."""
        return self

    def checkpoint_every(self, diameter: int) -> int:
        """In rounds, where the config does not say."""
        return max(10, diameter)

    def without_boxed_bounds(self, progress: dict[str, Any]) -> dict[str, Any] | None:
        """An earlier release's checkpoint, less any lower bound that held only within a box. None to begin again."""
        return progress

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        """An agent's fields in a checkpoint of today, from those in one of format 1."""
        return fields
