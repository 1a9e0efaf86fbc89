"""The whole config, the checks that span its sections, and the default method.

A config that names no method gets the first in `methods.ranked` that takes its keys and, as far as the config shows,
its problem. If that one refuses once the problem is built, `method_choice` tries the `alternatives`.
"""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Annotated, Any, Self

from pydantic import Field, SerializeAsAny, ValidationError, ValidationInfo, field_validator, model_validator

from ...common.errors import InputError, UnsuitedError
from ...oracles.wasserstein import LocalDro
from ...problems.model import Model
from ...problems.risk_constraint import RiskConstraint
from .. import methods
from ..methods.method import Case, Method
from . import yaml_text
from .algorithm import AlgorithmSection
from .ambiguity import AmbiguitySection
from .data import DataSection
from .fields import IN_MEMORY_KEYS, Section, Whole, to_plain, validate_variant
from .network import NetworkSection
from .problem import (
    ChanceSection,
    DroSection,
    ExpectationSection,
    ModelSection,
    ProblemSection,
    RobustLpSection,
    SampledSection,
    SipSection,
)

PROBLEMS: dict[str, type[ProblemSection]] = {
    "dro": DroSection,
    "chance": ChanceSection,
    "expectation": ExpectationSection,
    "model": ModelSection,
    "robust_lp": RobustLpSection,
    "sip": SipSection,
}
ONE_TABLE_MASKED = (
    "network.masked: with one table, rank 0 reads every row, so masks would hide nothing. "
    "Give each agent a file of its own, in data.files."
)


class UnsupportedError(UnsuitedError):
    """The config is sound but for its method. It is attached, so that a caller can find a method that would do."""

    def __init__(self, reason: str, config: "Config") -> None:
        advice = "Without algorithm.name, netdro chooses a method that takes the problem, if there is one."
        super().__init__(reason if config.algorithm.by_default else f"{reason} {advice}")
        self.reason = reason
        self.config = config


def _section_for(name: str, keys: Mapping[str, Any]) -> AlgorithmSection | None:
    """None if the method does not take these keys."""
    try:
        return methods.sections()[name].model_validate({**keys, "name": name})
    except ValidationError:
        return None


def _unsolved_class(method: type[Method[Any]], case: Case) -> str | None:
    """In words, the case's class of problems, if the method solves none of that class."""
    unsupported = method.unsupported_reason(case)
    return unsupported and unsupported.problem_class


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
        return validate_variant(given, "kind", PROBLEMS, "dro", info)

    @field_validator("algorithm", mode="wrap")
    @classmethod
    def _choose_algorithm(cls, given: Any, _: Any, info: ValidationInfo) -> Any:
        problem = info.data.get("problem")
        given = methods.spelt_out(given)
        if not problem or not isinstance(given, Mapping) or "name" in given:
            return validate_variant(given, "name", methods.sections(), methods.METHODS[0].name, info)
        min_rows = getattr(info.data.get("data"), "min_rows", None) or 0
        case = Case(problem, info.data.get("ambiguity"), info.data.get("network"), min_rows=min_rows)
        names = [name for name in methods.ranked(case, given) if not _unsolved_class(methods.named(name), case)]
        if not names:
            features = " together with ".join(case.features.values())
            raise ValueError(f"no algorithm for kind {problem.kind} handles {features}.")
        sections = [section for name in names if (section := _section_for(name, given))]
        suited = (section for section in sections if not methods.method_for(section).unsupported_reason(case))
        # Where none suits, the first is kept so that its complaint is reported.
        section = next(chain(suited, sections), None)
        section = section or validate_variant(given, "name", methods.sections(), names[0], info)
        return section.as_default()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_across_sections()
        return self

    def changed(self, **sections: Any) -> Self:
        """The sections are valid already, and may be large. So only the checks that span them are made again."""
        other = self.model_copy(update=sections)
        other._check_across_sections()
        return other

    def _check_across_sections(self) -> None:
        sampled = isinstance(self.problem, SampledSection)
        for key in ("ambiguity", "data"):
            if (getattr(self, key) is not None) != sampled:
                raise InputError(f"a problem of kind {self.problem.kind} {'needs' if sampled else 'takes no'} '{key}'.")
        if self.ambiguity and self.ambiguity.label_cost and not isinstance(self.problem, DroSection):
            raise InputError("ambiguity.label_cost is for a problem of kind dro. Remove the key.")
        if conflict := self._privacy_conflict():
            raise UnsuitedError(conflict)
        if reason := self.unsupported_reason():
            raise UnsupportedError(reason, self)

    def unsupported_reason(
        self,
        one_way: bool = False,
        built: LocalDro | None = None,
        risk_constraint: RiskConstraint | None = None,
        model: Model | None = None,
    ) -> str | None:
        """Why the method does not take the problem. The arguments add what is known beyond the config."""
        case = Case(self.problem, self.ambiguity, self.network, one_way, built, risk_constraint, model, self.min_rows)
        unsupported = self.method.unsupported_reason(case)
        return unsupported and unsupported.reason

    def _privacy_conflict(self) -> str | None:
        """Why masks could not protect this run, or why it could have no log."""
        network = self.network
        if network and (network.masked or network.log) and not self.method.distributed:
            key = "masked" if network.masked else "log"
            return (
                f"network.{key}: {self.algorithm.name} is central, so one process reads all the data. Remove the key."
            )
        if not (network and network.masked):
            return None
        maskable = [entry for entry in methods.METHODS if entry.maskable]
        unsolved = [_unsolved_class(entry, Case(self.problem, self.ambiguity, network)) for entry in maskable]
        if all(unsolved):
            names = " and ".join(entry.name for entry in maskable)
            return (
                f"network.masked: only {names} run under masks, and they do not solve {unsolved[-1]}. Remove the key."
            )
        if self.data and not self.data.per_agent:
            return ONE_TABLE_MASKED
        if self.ambiguity and self.ambiguity.validation == "sites":
            return (
                "network.masked: the totals with and without a site differ by that site's own sums, so "
                "'validation: sites' would undo the masks. Set ambiguity.validation to folds."
            )
        return None

    def alternatives(self) -> dict[str, Self]:
        """This config under each other method that it does not rule out, the best first.

        Each keeps those keys of `algorithm` that its method has.
        """
        given = self._algorithm_keys()
        found = {}
        for name in methods.ranked(Case(self.problem, self.ambiguity, self.network), given):
            known = methods.named(name).section.model_fields
            other = self._with_method(name, {key: value for key, value in given.items() if key in known})
            if other and name != self.algorithm.name:
                found[name] = other
        return found

    def keeping(self, name: str | None) -> Self:
        """With the distributed method that a run was begun with, if that takes this config."""
        method = methods.named(name or "")
        if not (name and method.distributed and method.offered):
            return self
        return self._with_method(name, self._algorithm_keys()) or self

    def _algorithm_keys(self) -> dict[str, Any]:
        return {key: getattr(self.algorithm, key) for key in self.algorithm.model_fields_set - {"name"}}

    def _with_method(self, name: str, keys: Mapping[str, Any]) -> Self | None:
        """None if that method does not take these keys, or the rest of the config."""
        if not (section := _section_for(name, keys)):
            return None
        try:
            return self.changed(algorithm=section.as_default() if self.algorithm.by_default else section)
        except UnsuitedError:
            return None

    @property
    def method(self) -> Method[Any]:
        method = methods.method_for(self.algorithm)
        return method if self.network else method.without_network()

    @property
    def has_auto_radius(self) -> bool:
        return self.ambiguity is not None and self.ambiguity.radius == "auto"

    def at_radius(self, radius: float) -> Self:
        assert self.ambiguity
        return self.changed(ambiguity=self.ambiguity.changed(radius=radius, radii=None))

    @property
    def searches_sums(self) -> bool:
        """Whether the ball and the method allow an exact search of a model's sums of maxima, as they are written."""
        is_open = self.method.takes_second_stages or (self.algorithm.by_default and self.method.has_agents)
        return is_open and self.ambiguity is not None and self.ambiguity.has_corners

    @property
    def fits_model(self) -> bool:
        """Whether the decision is a linear model that predicts a target column."""
        return isinstance(self.problem, DroSection) and self.problem.loss.target in ("number", "label")

    @property
    def wants_intervals(self) -> bool:
        """Other losses ignore the key, so that a fit's config can be run again with them."""
        problem = self.problem
        return isinstance(problem, DroSection) and problem.intervals and problem.loss.name in ("squared", "logistic")

    @property
    def is_logged(self) -> bool:
        return bool(self.network and self.network.log)

    @property
    def is_masked(self) -> bool:
        return bool(self.network and self.network.masked)

    @property
    def min_rows(self) -> int:
        """This site's. It is 0 if no site has the key."""
        return (self.data and self.data.min_rows) or 0

    @property
    def is_discreet(self) -> bool:
        """Whether the sites keep their rows from each other, so that no error may quote them."""
        return self.is_masked or self.min_rows > 0

    @property
    def pools_sites_unasked(self) -> bool:
        """Whether the default is a central method, although there is a network and each agent has its own table."""
        has_sites = bool(self.network and self.data and self.data.per_agent)
        return has_sites and self.algorithm.by_default and not self.method.distributed

    @property
    def implied_agents(self) -> int | None:
        """The number of agents, where the config lists something for each."""
        return self.data.agents if self.data else self.problem.implied_agents

    def to_yaml(self) -> str:
        """Every setting, defaults included, with absolute paths."""
        return yaml_text.dump(to_plain(self.model_dump(exclude_none=True)))

    def lazy_yaml(self) -> Callable[[], str]:
        """A function that gives `to_yaml`, and keeps no samples alive until then."""
        data = self.data and self.data.model_copy(update=dict.fromkeys(IN_MEMORY_KEYS))
        return self.model_copy(update={"data": data}).to_yaml
