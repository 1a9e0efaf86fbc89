"""The whole config: finding it, overriding keys, and validating it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, SerializeAsAny, ValidationError, ValidationInfo, field_validator, model_validator

from ... import limits
from ...errors import InputError, suggestion
from . import yaml_text
from .algorithm import ALGORITHMS, AlgorithmSection
from .ambiguity import SPLIT, AmbiguitySection
from .data import DataSection
from .fields import Section, Whole, chosen, explain, plain
from .network import NetworkSection
from .problem import (
    ChanceSection,
    ConstrainedSection,
    DroSection,
    ExpectationSection,
    ProblemSection,
    SampledSection,
    SipSection,
)
from .robust_lp import RobustLpSection

S = TypeVar("S", bound=Section)

BUNDLED = Path(__file__).parents[2] / "configs"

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
        if not (problem := info.data.get("problem")):
            return chosen(given, "name", ALGORITHMS, "admm", info)
        suited = [name for name, section in ALGORITHMS.items() if problem.kind in section.kinds]
        reason = f"problems of kind {problem.kind}"
        split = getattr(info.data.get("ambiguity"), "order", None) == SPLIT
        if restriction := (f"'order: {SPLIT}'", ("reformulation",)) if split else problem.restriction:
            reason, suited = restriction[0], [name for name in suited if name in restriction[1]]
        if not suited:
            raise ValueError(f"no algorithm for kind {problem.kind} handles {reason}.")
        algorithm = chosen(given, "name", ALGORITHMS, suited[0], info)
        if algorithm.name not in suited:
            raise ValueError(f"{algorithm.name} does not solve {reason}. Use {' or '.join(suited)}.")
        return algorithm

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for key in ("ambiguity", "data"):
            if (getattr(self, key) is None) == isinstance(self.problem, SampledSection):
                verb = "needs" if getattr(self, key) is None else "takes no"
                raise ValueError(f"a problem of kind {self.problem.kind} {verb} '{key}'.")
        beyond_paper = isinstance(self.problem, ConstrainedSection) or (self.ambiguity and self.ambiguity.clusters)
        if beyond_paper and getattr(self.algorithm, "variant", None) == "paper":
            raise ValueError("the published admm has neither constraints on sums nor clusters. Remove 'variant'.")
        if self.algorithm.distributed and self.network is None:
            raise ValueError(f"{self.algorithm.name} needs 'network', such as {{topology: ring, agents: 6}}.")
        return self

    @property
    def implied_agents(self) -> int | None:
        """The number of agents, where the config lists something for each."""
        return self.data.agents if self.data else self.problem.implied_agents

    def to_yaml(self) -> str:
        """Every setting, defaults included, with absolute paths."""
        return yaml_text.dump(plain(self.model_dump(exclude_none=True)))


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.yaml"))


def find(source: str | os.PathLike[str]) -> Path:
    """The file of that name, or else the bundled config."""
    if Path(source).is_file():
        return Path(source)
    if source in bundled_names():
        return BUNDLED / f"{source}.yaml"
    raise InputError(f"{source}: no such file, and no such bundled config. {suggestion(str(source), bundled_names())}")


def load(source: str | os.PathLike[str] | Mapping[str, Any] | Config, overrides: Sequence[str] = ()) -> Config:
    """A config from a file, a bundled name or objects, with overrides of the form KEY=VALUE."""
    if isinstance(source, Mapping | Config):
        return validated(Config, source, overrides, "config")
    path = find(source)
    return validated(Config, yaml_text.read(path, str(source)), overrides, str(source), path.parent)


def validated(section: type[S], values: Any, overrides: Sequence[str], label: str, folder: Path = Path()) -> S:
    values = plain(values)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {override}: expected KEY=VALUE, such as ambiguity.radius=0.1.")
        if key.count(".") > limits.CONFIG_DEPTH:
            raise InputError(f"--set: the key is nested more than {limits.CONFIG_DEPTH} deep.")
        values = _with_key(values, key.strip().split("."), yaml_text.parse(text, f"--set {key}"))
    try:
        return section.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{label}: {explain(error)}") from None


def problem_in(stored: str) -> ProblemSection:
    """From a run's config, whose data need no longer exist."""
    values = yaml_text.parse(stored, "config.yaml")
    if not isinstance(values, dict) or (kind := values.get("problem", {}).get("kind")) not in PROBLEMS:
        raise InputError("the run's config.yaml is missing, or has no problem.")
    return validated(PROBLEMS[kind], values["problem"], (), "config.yaml")


def _with_key(values: Any, path: list[str], value: Any) -> Any:
    if not path:
        return value
    values = values if isinstance(values, Mapping) else {}
    inner = values.get(path[0])
    if path[0] in ("loss", "constraint", "algorithm") and isinstance(inner, str):
        inner = {"name": inner}
    return {**values, path[0]: _with_key(inner, path[1:], value)}
