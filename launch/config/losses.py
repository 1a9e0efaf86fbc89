"""The `problem.loss` section: each loss's name and parameters. The table at the end lists the losses."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from ...common.errors import InputError
from ...problems.losses import linear_models, max_affine
from ...problems.losses.loss import Loss
from ...problems.sets import Polytope
from . import user_code
from .fields import Finite, Level, Matrix, NonNegative, Numbers, Positive, PythonObject, Section, Size, matrix, vector

_PER_COLUMN = "one for each column of the data"


class LossSection(Section):
    target: ClassVar[str | None] = None
    """What the target column holds: a "number" or a "label". None means no target, and "optional" either way."""
    is_custom: ClassVar[bool] = False
    """Whether it names the user's code."""

    has_second_stage: ClassVar[bool] = False

    name: str

    @property
    def declared(self) -> type[Loss]:
        """The loss's class, whose declarations can be read before there is any data."""
        return declarations_of(self.name)

    @property
    def title(self) -> str:
        return "log loss" if self.declared.gives_probabilities else f"{self.name} loss"

    @property
    def piece_count(self) -> float:
        """At most how many affine or curved pieces it is the largest of."""
        return 2

    def piece_and_slope_counts(self, columns: int) -> tuple[int, int]:
        """For estimates of memory: its pieces, and their slopes in x. Slopes that differ by a factor count as one."""
        pieces = int(min(self.piece_count, 2**columns))
        return pieces, max(pieces - 1, 1)

    def decision_names(self, columns: list[str]) -> list[str]:
        return [*columns[:-1], "intercept"] if self.target else columns

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        """Unless a section says otherwise, its keys are the arguments of the loss's class."""
        return self.declared(**self.model_dump(exclude={"name"}))


class RegressionSection(LossSection):
    target: ClassVar[str | None] = "number"


class HuberSection(RegressionSection):
    name: str = "huber"
    delta: Positive = 1.0


class PinballSection(RegressionSection):
    name: str = "pinball"
    quantile: Level = 0.5


class ClassificationSection(LossSection):
    target: ClassVar[str | None] = "label"


class PortfolioSection(LossSection):
    name: str = "portfolio"

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        return max_affine.Portfolio(len(columns))


class NewsvendorSection(LossSection):
    has_second_stage: ClassVar[bool] = True

    name: str = "newsvendor"
    cost: Numbers
    price: Numbers

    @property
    def piece_count(self) -> float:
        products = [len(each) for each in (self.cost, self.price) if isinstance(each, list)]
        return 2.0 ** min([*products, max_affine.MAX_PRODUCTS_AS_PIECES])

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        cost = vector(self.cost, len(columns), "problem.loss.cost", _PER_COLUMN)
        price = vector(self.price, len(columns), "problem.loss.price", _PER_COLUMN)
        if not (np.isfinite([cost, price]).all() and (price >= 0).all()):
            raise InputError("problem.loss: each cost and price must be finite, and no price negative.")
        return max_affine.newsvendor(cost, price)


class PieceSection(Section):
    """x @ A @ sample + a @ sample + c @ x + b."""

    A: Annotated[Matrix, Field(min_length=1)] | None = None
    a: list[Finite] | None = None
    c: Annotated[list[Finite], Field(min_length=1)] | None = None
    b: Finite = 0


class MaxAffineSection(LossSection):
    name: str = "max_affine"
    pieces: Annotated[list[PieceSection], Field(min_length=1)]

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if len(self._sizes) != 1:
            raise ValueError("the rows of each 'A' and the entries of each 'c' must give one length for the decision.")
        return self

    @property
    def piece_count(self) -> float:
        return len(self.pieces)

    def piece_and_slope_counts(self, columns: int) -> tuple[int, int]:
        directions = set[bytes]()
        for piece in self.pieces:
            slope = np.array([entry for row in [*(piece.A or []), piece.c or []] for entry in row])
            if slope.any():
                directions.add((slope / slope[np.abs(slope).argmax()] + 0.0).tobytes())
        return len(self.pieces), max(len(directions), 1)

    @property
    def _sizes(self) -> set[int]:
        return {len(part) for piece in self.pieces for part in (piece.A, piece.c) if part}

    def decision_names(self, columns: list[str]) -> list[str]:
        return numbered(*self._sizes)

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        width = len(columns)
        parts = []
        for index, piece in enumerate(self.pieces):
            key = f"problem.loss.pieces[{index}]"
            coupling = matrix(piece.A or [[0.0] * width] * decision.size, width, f"{key}.A", _PER_COLUMN)
            on_sample = vector(0.0 if piece.a is None else piece.a, width, f"{key}.a", _PER_COLUMN)
            parts.append((coupling, on_sample, piece.c or np.zeros(decision.size), piece.b))
        return max_affine.MaxAffine(*map(np.array, zip(*parts, strict=True)))


class CustomSection(LossSection):
    target: ClassVar[str | None] = "optional"
    is_custom: ClassVar[bool] = True

    name: str = "python"
    python: PythonObject
    size: Size | None = None
    lipschitz: Any = None
    smoothness: Any = None

    @field_validator("lipschitz", "smoothness")
    @classmethod
    def _number_or_function(cls, given: Any, info: ValidationInfo) -> Any:
        kind: Any = PythonObject if callable(given) or ":" in str(given) else NonNegative
        return None if given is None else TypeAdapter(kind).validate_python(given, context=info.context)

    def decision_names(self, columns: list[str]) -> list[str]:
        return numbered(self.size or len(columns))

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        from ...problems.losses.custom import CustomLoss

        def constant(given: Any, key: str) -> Any:
            return user_code.load_function(given, f"problem.loss.{key}") if isinstance(given, str) else given

        function = user_code.load_function(self.python, "problem.loss.python")
        lipschitz = constant(self.lipschitz, "lipschitz")
        smoothness = constant(self.smoothness, "smoothness")
        return CustomLoss(function, decision, len(columns), lipschitz, smoothness)


def numbered(size: int) -> list[str]:
    return [f"x{index}" for index in range(size)]


_TABLE: dict[str, tuple[type[LossSection], type[Loss]]] = {
    "squared": (RegressionSection, linear_models.Squared),
    "absolute": (RegressionSection, linear_models.Absolute),
    "huber": (HuberSection, linear_models.Huber),
    "pinball": (PinballSection, linear_models.Pinball),
    "logistic": (ClassificationSection, linear_models.Logistic),
    "hinge": (ClassificationSection, linear_models.Hinge),
    "portfolio": (PortfolioSection, max_affine.Portfolio),
    "newsvendor": (NewsvendorSection, max_affine.Newsvendor),
    "max_affine": (MaxAffineSection, max_affine.MaxAffine),
    "python": (CustomSection, Loss),  # Its own class loads CVXPY.
}
"""From each name in a config to its section and its class."""

LOSSES = {name: section for name, (section, _) in _TABLE.items()}


def declarations_of(name: object) -> type[Loss]:
    """The class of the loss with this name. For any other value it is `Loss`, which declares nothing."""
    return _TABLE[name][1] if isinstance(name, str) and name in _TABLE else Loss
