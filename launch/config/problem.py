"""The `problem` section, with a class for each kind. P ranges over the ambiguity set, and x over the decision set.

dro           minimise  sup_P E_P[loss(x, u)], or its CVaR
expectation   minimise  cost @ x  subject to  sup_P E_P[constraint(x, u)] <= 0, or its CVaR
chance        minimise  cost @ x  subject to  sup_P P(constraint(x, u) > 0) <= alpha
model         a netdro.Problem, written in CVXPY, which the user's function gives
sip           a semi-infinite program, of which the user's function gives each agent's part
robust_lp     minimise  cost @ x  subject to each agent's rows A @ x <= b, where A and b are uncertain
"""

import math
from enum import Enum, auto
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, SerializeAsAny, ValidationInfo, WrapValidator, field_validator, model_validator

from ...common.errors import InputError
from ...problems.risk_constraint import RiskConstraint
from ...problems.sets import Polytope
from . import user_code
from .fields import (
    Column,
    Count,
    File,
    Finite,
    Level,
    Matrix,
    NonNegative,
    Numbers,
    Positive,
    PythonObject,
    Section,
    Size,
    matrix,
    positions,
    validate_variant,
    vector,
)
from .losses import LOSSES, LossSection

if TYPE_CHECKING:
    from ...problems.modelling import CompiledProblem


class Feature(Enum):
    """What only some methods can handle."""

    INTEGERS = auto()
    NON_CVAR_CHANCE = auto()
    """A form of a chance constraint other than its CVaR approximation."""
    SPLIT_MASS = auto()


class SetSection(Section):
    """Bounds, and rows A @ x <= b."""

    lower: Numbers = -math.inf
    upper: Numbers = math.inf
    A: Matrix | None = None
    b: list[Finite] | None = None

    @model_validator(mode="after")
    def _one_bound_per_row(self) -> Self:
        if len(self.A or []) != len(self.b or []):
            raise ValueError(f"'A' has {len(self.A or [])} rows, but 'b' has {len(self.b or [])} numbers.")
        return self

    def build(self, names: list[str], key: str) -> Polytope:
        meaning = f"one each for {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}"
        lower = vector(self.lower, len(names), f"{key}.lower", meaning)
        upper = vector(self.upper, len(names), f"{key}.upper", meaning)
        for index in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise InputError(f"{key}: no '{names[index]}' lies between {lower[index]:g} and {upper[index]:g}.")
        rows = matrix(self.A or [], len(names), f"{key}.A", meaning)
        return Polytope.box(lower, upper).with_rows(rows, -np.inf, np.array(self.b or []))


class DecisionSection(SetSection):
    sum: Finite | None = None
    integer: bool | list[Column] = False

    def build(self, names: list[str], key: str) -> Polytope:
        polytope = super().build(names, key)
        return polytope if self.sum is None else polytope.with_rows(np.ones((1, len(names))), self.sum, self.sum)

    def integer_positions(self, names: list[str]) -> tuple[int, ...]:
        if isinstance(self.integer, bool):
            return tuple(range(len(names))) if self.integer else ()
        return positions(self.integer, names, "problem.decision.integer", "no variable '{}'")


class ProblemSection(Section):
    kind: str
    decision: DecisionSection = Field(default_factory=dict)  # pyright: ignore[reportAssignmentType]

    @property
    def implied_agents(self) -> int | None:
        return None

    @property
    def needs(self) -> dict[Feature, str]:
        """The features that it uses, each in the user's words."""
        return {Feature.INTEGERS: "integer decisions"} if self.decision.integer else {}


class RiskSection(Section):
    cvar: Annotated[Positive, Field(le=1)]


def _choose_loss(given: Any, _: Any, info: ValidationInfo) -> Any:
    if isinstance(given, dict) and not {"name", "python"} & set(given):
        raise ValueError("give the loss's 'name', or 'python' for your own.")
    return validate_variant(given, "name", LOSSES, "python", info)


AnyLoss = Annotated[SerializeAsAny[LossSection], WrapValidator(_choose_loss)]


class SampledSection(ProblemSection):
    """A problem about a function of the decision and a sample."""

    function_key: ClassVar[str] = "constraint"

    @property
    def function(self) -> LossSection:
        """The loss, or the constraint."""
        return getattr(self, self.function_key)

    @property
    def target(self) -> str | None:
        """What the target column holds, as `LossSection.target`."""
        return self.function.target

    @property
    def is_custom(self) -> bool:
        """Whether it names the user's code."""
        return self.function.is_custom

    @property
    def tail(self) -> float | None:
        """The probability mass of the tail whose mean the CVaR is. None stands for the plain mean."""
        risk = getattr(self, "risk", None)
        return risk.cvar if risk and risk.cvar < 1 else None

    def risk_constraint(self, names: list[str]) -> RiskConstraint | None:
        return None


class DroSection(SampledSection):
    function_key: ClassVar[str] = "loss"

    kind: str = "dro"
    loss: AnyLoss
    risk: RiskSection | None = None
    intervals: bool = False


class ConstrainedSection(SampledSection):
    cost: Annotated[list[Finite], Field(min_length=1)]
    constraint: AnyLoss

    def risk_constraint(self, names: list[str]) -> RiskConstraint:
        return RiskConstraint(vector(self.cost, len(names), "problem.cost", "one for each variable of the constraint"))


class ExpectationSection(ConstrainedSection):
    kind: str = "expectation"
    risk: RiskSection | None = None


class ChanceSection(ConstrainedSection):
    kind: str = "chance"
    alpha: Level
    approximation: Literal["cvar", "exact", "lipschitz", "scenario", "sample"] = "cvar"
    margin: NonNegative = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.margin and self.approximation != "scenario":
            raise ValueError("'margin' applies only to 'approximation: scenario'. Remove it.")
        return self

    @property
    def tail(self) -> float:
        return self.alpha

    @property
    def needs(self) -> dict[Feature, str]:
        if self.approximation == "cvar":
            return super().needs
        return {Feature.NON_CVAR_CHANCE: f"'approximation: {self.approximation}'"} | super().needs

    def risk_constraint(self, names: list[str]) -> RiskConstraint:
        return RiskConstraint(super().risk_constraint(names).cost, self.approximation, self.margin)


class ModelSection(SampledSection):
    """Its functions and its decision are all in the user's code."""

    kind: str = "model"
    python: PythonObject
    decision: DecisionSection = Field(default_factory=dict, exclude=True)  # pyright: ignore[reportAssignmentType]

    @field_validator("python", mode="before")
    @classmethod
    def _a_problem_stands_for_its_function(cls, given: Any) -> Any:
        def problem() -> Any:
            return given

        problem.__qualname__ = "netdro.Problem"
        return problem if hasattr(given, "compiled") else given

    @field_validator("decision")
    @classmethod
    def _has_no_decision(cls, given: DecisionSection) -> DecisionSection:
        if given.model_dump(exclude_defaults=True):
            raise ValueError("a model has its own variables. Remove the key, and write these as its constraints.")
        return given

    @property
    def target(self) -> None:
        return None

    @property
    def is_custom(self) -> bool:
        return True

    def compiled(self) -> "CompiledProblem":
        """Runs the user's function."""
        function = user_code.load_function(self.python, "problem.python")
        with user_code.as_input_error("problem.python"):
            problem = function()
        if not hasattr(problem, "compiled"):
            given = f"{type(problem).__module__.partition('.')[0]}.{type(problem).__name__}".removeprefix("builtins.")
            raise InputError(f"problem.python: the function must return a netdro.Problem, but it returned a {given}.")
        return problem.compiled


class SipSection(ProblemSection):
    kind: str = "sip"
    python: PythonObject
    size: Size


class WidthsSection(Section):
    """How far the entries of A and of b vary: an interval's half-width, or a standard deviation."""

    A: NonNegative = 0
    b: NonNegative = 0


class UncertaintySection(Section):
    interval: WidthsSection | None = None
    gaussian: WidthsSection | None = None
    python: PythonObject | None = None

    @field_validator("interval", "gaussian", mode="before")
    @classmethod
    def _a_number_is_for_the_matrix(cls, given: Any) -> Any:
        return given if given is None or isinstance(given, dict) else {"A": given}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("interval", "gaussian", "python")
        return self


class RowsSection(Section):
    A: Matrix
    b: list[Finite]


class GeneratorSection(Section):
    """The size of a random program. `rows` is for each agent."""

    variables: Size = 5
    rows: Annotated[Count, Field(le=1_000_000)] = 100


class RobustLpSection(ProblemSection):
    kind: str = "robust_lp"
    file: File | None = None
    files: Annotated[list[File], Field(min_length=1)] | None = None
    constraints: Annotated[list[RowsSection], Field(min_length=1)] | None = None
    random: GeneratorSection | None = None
    cost: Annotated[list[Finite], Field(min_length=1)] | None = None
    uncertainty: UncertaintySection | None = None
    box: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("file", "files", "constraints", "random")
        if self.constraints and not self.cost:
            raise ValueError("inline 'constraints' need a 'cost'.")
        return self

    @property
    def implied_agents(self) -> int | None:
        per_agent = self.files or self.constraints
        return len(per_agent) if per_agent else None
