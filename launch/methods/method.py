"""What every entry of the table says about its method."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from ..config.algorithm import AlgorithmSection
from ..config.ambiguity import AmbiguitySection
from ..config.problem import Feature, ProblemSection

S = TypeVar("S", bound=AlgorithmSection)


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
    def lacks(cls, kind: str, needs: Mapping[Feature, str]) -> str | None:
        """The part of a problem that it does not solve."""
        unmet = [words for feature, words in needs.items() if feature not in cls.features]
        return unmet[0] if unmet else None if kind in cls.kinds else f"problems of kind {kind}"

    @classmethod
    def volunteers(cls, problem: ProblemSection, ambiguity: AmbiguitySection | None, keys: Collection[str]) -> bool:
        """Whether a config that names no method, and sets these keys of `algorithm`, should get this one."""
        return True

    @classmethod
    def unserved(cls, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        """What else it does not solve, among problems that have only its kinds and features."""
        return None

    def objection(self, problem: ProblemSection, ambiguity: AmbiguitySection | None) -> str | None:
        """Any other reason why the problem does not suit it, with the fix."""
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

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        """An agent's fields in a checkpoint of today, from those in one of format 1."""
        return fields
