"""The `problem.loss` section: each loss's name and parameters."""

from typing import ClassVar

from ...problems import linear_models
from ...problems.loss import Loss
from .fields import Section


class LossSection(Section):
    target: ClassVar[str | None] = "number"
    """What the target column holds: a "number", a "label", or None for a loss that has no target."""

    name: str

    def build(self, columns: list[str]) -> Loss:
        return linear_models.Squared()

    def decision_names(self, columns: list[str], size: int) -> list[str]:
        return [*columns[:-1], "intercept"]


LOSSES: dict[str, type[LossSection]] = {"squared": LossSection}
