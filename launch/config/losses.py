"""The `problem.loss` section: each loss's name and parameters."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, field_validator, model_validator

from ...common.errors import InputError
from ...problems.losses import linear_models, max_affine
from ...problems.losses.loss import Loss
from ...problems.sets import Polytope
from . import user_code
from .fields import Finite, Level, Matrix, NonNegative, Numbers, Positive, PythonObject, Section, Size, matrix, vector


class LossSection(Section):
    target: ClassVar[str | None] = None
    """What the target column holds: a "number" or a "label". None means no target, and "optional" either way."""

    name: str

    @property
    def piece_count(self) -> float:
        """At most how many affine or curved pieces it is the largest of."""
        return 2

    def decision_names(self, columns: list[str]) -> list[str]:
        return [*columns[:-1], "intercept"] if self.target else columns

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        raise NotImplementedError


class RegressionSection(LossSection):
    target: ClassVar[str | None] = "number"

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        return {"squared": linear_models.Squared, "absolute": linear_models.Absolute}[self.name]()


class HuberSection(RegressionSection):
    name: str = "huber"
    delta: Positive = 1.0

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        return linear_models.Huber(self.delta)


class PinballSection(RegressionSection):
    name: str = "pinball"
    quantile: Level = 0.5

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        return linear_models.Pinball(self.quantile)


class ClassificationSection(LossSection):
    target: ClassVar[str | None] = "label"

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        return {"logistic": linear_models.Logistic, "hinge": linear_models.Hinge}[self.name]()


class PortfolioSection(LossSection):
    name: str = "portfolio"

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        return max_affine.Portfolio(len(columns))


class NewsvendorSection(LossSection):
    name: str = "newsvendor"
    cost: Numbers
    price: Numbers

    @property
    def piece_count(self) -> float:
        products = [len(each) for each in (self.cost, self.price) if isinstance(each, list)]
        return 2.0 ** min([*products, max_affine.Newsvendor.MOST_PRODUCTS])

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        if len(columns) > max_affine.Newsvendor.MOST_PRODUCTS:
            raise InputError(
                f"problem.loss: the newsvendor's search tries every set of products, so it takes at most "
                f"{max_affine.Newsvendor.MOST_PRODUCTS}, and the data has {len(columns)}."
            )
        cost, price = (
            vector(getattr(self, key), len(columns), f"problem.loss.{key}", _PER_COLUMN) for key in ("cost", "price")
        )
        if not (np.isfinite([cost, price]).all() and (price >= 0).all()):
            raise InputError("problem.loss: each cost and price must be finite, and no price negative.")
        return max_affine.Newsvendor(cost, price)


class PieceSection(Section):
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

    @property
    def _sizes(self) -> set[int]:
        return {len(part) for piece in self.pieces for part in (piece.A, piece.c) if part}

    def decision_names(self, columns: list[str]) -> list[str]:
        return numbered(*self._sizes)

    def build(self, columns: list[str], decision: Polytope) -> Loss:
        width, parts = len(columns), []
        for index, piece in enumerate(self.pieces):
            key = f"problem.loss.pieces[{index}]"
            coupling = matrix(piece.A or [[0.0] * width] * decision.size, width, f"{key}.A", _PER_COLUMN)
            on_sample = vector(0.0 if piece.a is None else piece.a, width, f"{key}.a", _PER_COLUMN)
            parts.append((coupling, on_sample, piece.c or np.zeros(decision.size), piece.b))
        return max_affine.MaxAffine(*map(np.array, zip(*parts, strict=True)))


class CustomSection(LossSection):
    target: ClassVar[str | None] = "optional"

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

        constants = (
            user_code.load_function(given, f"problem.loss.{key}")
            if isinstance(given := getattr(self, key), str)
            else given
            for key in ("lipschitz", "smoothness")
        )
        return CustomLoss(
            user_code.load_function(self.python, "problem.loss.python"), decision, len(columns), *constants
        )


def numbered(size: int) -> list[str]:
    return [f"x{index}" for index in range(size)]


_PER_COLUMN = "one for each column of the data"

LOSSES: dict[str, type[LossSection]] = {
    "squared": RegressionSection,
    "absolute": RegressionSection,
    "huber": HuberSection,
    "pinball": PinballSection,
    "logistic": ClassificationSection,
    "hinge": ClassificationSection,
    "portfolio": PortfolioSection,
    "newsvendor": NewsvendorSection,
    "max_affine": MaxAffineSection,
    "python": CustomSection,
}
