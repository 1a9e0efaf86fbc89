"""The whole config, and the checks that span its sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from ...errors import UnsuitedError
from .. import methods
from ..config.algorithm import AlgorithmSection
from ..config.ambiguity import AmbiguitySection
from ..config.data import DataSection
from ..config.fields import Section, Whole, chosen, plain
from ..config.network import NetworkSection
from ..config.problem import ChanceSection, DroSection, ExpectationSection, ProblemSection, SampledSection, SipSection
from ..config.robust_lp import RobustLpSection
from . import yaml_text

PROBLEMS: dict[str, type[ProblemSection]] = {
    "dro": DroSection,
    "chance": ChanceSection,
    "expectation": ExpectationSection,
    "robust_lp": RobustLpSection,
    "sip": SipSection,
}


class Config(Section):
    seed: Annotated[Whole, Field(ge=0)] = 0
    problem: SerializeAsAny[ProblemSection]
    ambiguity: AmbiguitySection | None = None
    data: DataSection | None = None
    network: NetworkSection | None = None
    algorithm: SerializeAsAny[AlgorithmSection] = Field(default_factory=dict)  # pyright: ignore[reportAssignmentType]

    @field_validator("problem", mode="wrap")
    @classmethod
    def _choose_problem(cls, given: Any, _: Any, info: ValidationInfo) -> Any:
        return chosen(given, "kind", PROBLEMS, "dro", info)

    @field_validator("algorithm", mode="wrap")
    @classmethod
    def _choose_algorithm(cls, given: Any, _: Any, info: ValidationInfo) -> Any:
        problem, ambiguity, given = info.data.get("problem"), info.data.get("ambiguity"), methods.spelt_out(given)
        if not problem:
            return chosen(given, "name", methods.sections(), methods.METHODS[0].name, info)
        needs = (ambiguity.needs if ambiguity else {}) | problem.needs
        gaps = {method.name: method.lacks(problem.kind, needs) for method in methods.METHODS}
        if not (suited := [name for name, gap in gaps.items() if not gap and methods.named(name).offered]):
            raise ValueError(f"no algorithm for kind {problem.kind} handles {next(iter(needs.values()))}.")
        keys = given if isinstance(given, Mapping) else ["name"]
        masked = getattr(info.data.get("network"), "masked", False)
        entries = map(methods.named, suited)
        willing = (
            own.name for own in entries if (own.maskable if masked else own.volunteers(problem, ambiguity, keys))
        )
        algorithm = chosen(given, "name", methods.sections(), next(willing, suited[0]), info)
        if gap := gaps[algorithm.name]:
            raise UnsuitedError(f"{algorithm.name} does not solve {gap}. Use {' or '.join(suited)}.")
        return algorithm if "name" in keys else algorithm.as_default()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key in ("ambiguity", "data"):
            if (getattr(self, key) is None) == isinstance(self.problem, SampledSection):
                verb = "needs" if getattr(self, key) is None else "takes no"
                raise ValueError(f"a problem of kind {self.problem.kind} {verb} '{key}'.")
        if self.ambiguity and self.ambiguity.label_cost and not isinstance(self.problem, DroSection):
            raise ValueError("ambiguity.label_cost is for a problem of kind dro. Remove the key.")
        if objection := self._against_secrecy() or self.method.objection(self.problem, self.ambiguity):
            raise UnsuitedError(objection)
        if self.method.distributed and self.network is None:
            raise UnsuitedError(f"{self.algorithm.name} needs 'network', such as {{topology: ring, agents: 6}}.")
        return self

    def _against_secrecy(self) -> str | None:
        """Why masks could not protect this run, or why it could have no log."""
        network, method, name = self.network, self.method, self.algorithm.name
        if network and not method.distributed and (key := "masked" if network.masked else "log" if network.log else ""):
            return f"network.{key}: {name} is central, so one process reads all the data. Remove the key."
        if not (network and network.masked):
            return None
        able = next(own for own in methods.METHODS if own.maskable)
        needs = (self.ambiguity.needs if self.ambiguity else {}) | self.problem.needs
        if gap := able.lacks(self.problem.kind, needs) or able.unserved(self.problem, self.ambiguity):
            return f"network.masked: only {able.name} runs under masks, and it does not solve {gap}. Remove the key."
        if not method.maskable:
            return (
                f"network.masked: under {name} each agent's estimates cross in the clear, and they show the slope of "
                f"its cost. Set algorithm to {able.name}."
            )
        if self.data and not self.data.per_agent:
            return (
                "network.masked: with one table, rank 0 reads every row, so masks would hide nothing. "
                "Give each agent a file of its own, in data.files."
            )
        if self.ambiguity and self.ambiguity.validation == "sites":
            return (
                "network.masked: the totals with and without a site differ by that site's own sums, so "
                "'validation: sites' would undo the masks. Set ambiguity.validation to folds."
            )
        return None

    def keeping(self, name: str | None) -> Self:
        """With the distributed method that a run was begun with, if that takes this config's settings."""
        method, settings = methods.named(name or ""), self.algorithm.model_dump(exclude_unset=True)
        if not (method.distributed and method.offered and settings.keys() <= method.section.model_fields.keys()):
            return self
        return self.model_copy(update={"algorithm": method.section.model_validate(settings | {"name": name})})

    @property
    def method(self) -> methods.Method[Any]:
        method = methods.method_for(self.algorithm)
        return method if self.network else method.without_network()

    @property
    def has_auto_radius(self) -> bool:
        return self.ambiguity is not None and self.ambiguity.radius == "auto"

    @property
    def is_logged(self) -> bool:
        return bool(self.network and self.network.log)

    @property
    def is_discreet(self) -> bool:
        """Whether an input error, which may quote the data, must stay on its rank."""
        return bool((self.network and self.network.masked) or (self.data and self.data.min_rows))

    @property
    def implied_agents(self) -> int | None:
        """The number of agents, where the config lists something for each."""
        return self.data.agents if self.data else self.problem.implied_agents

    def to_yaml(self) -> str:
        """Every setting, defaults included, with absolute paths."""
        return yaml_text.dump(plain(self.model_dump(exclude_none=True)))
