"""What a run returns: its record, and what can be done with that."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.errors import InputError
from ..network.world import LocalWorld
from .config.data import ReadingSection
from .ranks import is_root_rank
from .report.summary import summarise
from .store import folder as run_folder
from .store.model import FittedModel
from .store.record import HOW_TO_FINISH, AgentResult, Phase, RunRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["AgentResult", "Result", "result_of"]  # Released pickles look for the first two here.


@dataclass(frozen=True, repr=False)
class Result(RunRecord):
    """The answer, its bounds, and what it cost. docs/reference/formats.md describes each field."""

    def __repr__(self) -> str:
        return summarise(self)

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a run folder. Under mpirun only rank 0 does, with its own agents' part of the worst case."""
        if not is_root_rank():
            return
        target = Path(folder)
        with run_folder.locked(target, LocalWorld()):
            run_folder.claim(target, overwrite, with_coefficients=bool(self.coefficients))
            run_folder.clear(target)
            run_folder.write_tables(target / run_folder.WORST_CASE, self.worst_case)
            run_folder.write_text(target / run_folder.CONFIG, self.config)
            run_folder.write_final(target, self)

    @staticmethod
    def load(folder: str | os.PathLike[str]) -> "Result":
        """A run that was cut short gives its best point so far. One that has none for the whole problem is refused."""
        record = run_folder.read(Path(folder))
        if record.unfinished in (Phase.CROSS_VALIDATION, Phase.LABELS):
            raise InputError(f"{folder}: the run has not finished its {record.unfinished}. {HOW_TO_FINISH}")
        return result_of(record)

    def plot(self, kind: str = "convergence") -> "Figure":
        """One of the figures that `netdro plot` draws, by the name of its file."""
        from .report.plots import figure_of

        return figure_of(self, kind)

    def predict(self, table: Any) -> np.ndarray:
        """A linear model's prediction for each row of a file, a data frame or an array.

        For a `netdro.Problem` with a recourse: a row of the second-stage variables' entries for each.
        """
        from .report.prediction import predict

        found = predict(FittedModel.of(self), table, ReadingSection())
        _warn(found.remarks)
        return found.predicted

    def predict_proba(self, table: Any) -> np.ndarray:
        """For the logistic loss: a row of probabilities for each row of the table, in the order of `classes`."""
        from .report.prediction import predict_probabilities

        probabilities, remarks = predict_probabilities(FittedModel.of(self), table, ReadingSection())
        _warn(remarks)
        return probabilities

    def evaluate(
        self,
        table: Any,
        *,
        by: str | int | None = None,
        threshold: float | None = None,
        radius: float | Sequence[float] = (),
    ) -> dict[str, float]:
        """The mean loss of x on a file, a data frame or an array, and the other scores of `netdro evaluate`.

        For a `netdro.Problem`: its objective and each term on those samples, and their share over each term's limit.
        """
        from .report.evaluation import Questions, evaluate

        if not isinstance(by, str | int | None):
            raise InputError("by: expected the name or the position of one of the table's columns.")
        asked = Questions(by, threshold, np.ravel(radius).astype(float).tolist())
        found = evaluate(FittedModel.of(self), table, ReadingSection(), asked)
        _warn(found.remarks)
        return found.as_numbers()


def _warn(remarks: list[str]) -> None:
    for remark in remarks:
        warnings.warn(remark, stacklevel=3)


def result_of(record: RunRecord) -> Result:
    return Result(**vars(record))
