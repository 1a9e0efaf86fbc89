"""What `evaluate` finds, as numbers and as text."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...common.text import aligned, listed, tabulated

_HEADINGS = {
    "samples": "rows",
    "root mean squared error": "RMSE",
    "mean absolute error": "MAE",
    "mean error": "mean error",
    "R^2": "R^2",
    "accuracy": "accuracy",
    "sensitivity": "sens.",
    "specificity": "spec.",
    "AUC": "AUC",
    "Brier score": "Brier",
    "mean predicted": "predicted",
    "share observed": "observed",
    "calibration slope": "slope",
    "calibration intercept": "intercept",
}
"""The scores of a linear model that are printed for each group."""
_MAX_OTHER_SCORES = 6
_MAX_MOVES = 6


class TermScore(NamedTuple):
    """One of a model's risk terms on new samples."""

    name: str
    risk: float
    worst_case: float | None
    limit: float | None
    share: float | None
    """Of the samples, that over the limit."""


@dataclass(frozen=True)
class Evaluation:
    scores: dict[str, float]
    remarks: list[str] = field(default_factory=list)
    confusion: dict[str, dict[str, float]] = field(default_factory=dict)
    """From each true label to the rows that got each prediction."""
    terms: Sequence[TermScore] = ()
    calibration_curve: dict[str, list[float]] | None = None
    groups: dict[str, "Evaluation"] = field(default_factory=dict)
    """By names such as site=north."""
    stress: dict[str, Any] | None = None
    radii: Sequence[float] = ()
    """Those of the stress test that were asked for."""

    def as_numbers(self) -> dict[str, float]:
        cells = {f"{true} predicted as {label}": n for true, row in self.confusion.items() for label, n in row.items()}
        for term in self.terms:
            cells[term.name] = term.risk
            if term.share is not None:
                cells[f"{term.name}, share over its limit"] = term.share
        for radius in self.radii:
            for model, worst in self._worst_cases(radius).items():
                cells[f"{'plain ' * (model == 'plain')}worst case at radius {radius:g}"] = worst
        for name, group in self.groups.items():
            cells |= {f"{name}: {key}": score for key, score in group.as_numbers().items()}
        return self.scores | cells

    def _worst_cases(self, radius: float) -> dict[str, float]:
        assert self.stress
        position = self.stress["radii"].index(radius)
        found = {model: self.stress[model][position] for model in ("robust", "plain") if model in self.stress}
        return {model: np.inf if worst is None else worst for model, worst in found.items()}

    def as_text(self) -> str:
        paragraphs = [aligned((name, f"{score:.7g}") for name, score in self.scores.items())]
        if self.terms:
            heading = ["term", "on these samples", "worst case", "limit", "share over it"]
            rows = [[name, *("-" if each is None else f"{each:.6g}" for each in rest)] for name, *rest in self.terms]
            paragraphs.append(tabulated([heading, *rows]))
        if self.confusion:
            heading = ["confusion", *(f"predicted {label}" for label in self.confusion)]
            rows = [[f"true {true}", *(f"{n:.7g}" for n in row.values())] for true, row in self.confusion.items()]
            paragraphs.append(tabulated([heading, *rows]))
        if self.groups:
            paragraphs.append(self._groups_as_text())
        if self.stress:
            paragraphs.append(self._stress_as_text(self.stress))
        return "\n\n".join(paragraphs)

    def _groups_as_text(self) -> str:
        headings = {key: heading for key, heading in _HEADINGS.items() if key in self.scores}
        if len(headings) == 1:
            others = [key for key in replace(self, groups={}, radii=()).as_numbers() if key != "samples"]
            headings |= {key: key for key in others[:_MAX_OTHER_SCORES]}

        def cell(key: str, scores: dict[str, float]) -> str:
            return "-" if key not in scores else f"{scores[key]:,.0f}" if key == "samples" else _short(scores[key])

        by_group = {name: group.as_numbers() for name, group in self.groups.items()}
        rows = [[name, *(cell(key, scores) for key in headings)] for name, scores in by_group.items()]
        return tabulated([["", *headings.values()], *rows])

    def _stress_as_text(self, found: dict[str, Any]) -> str:
        heading = [f"worst case, {'proven' if found['proven'] else 'not proven'}", *self._worst_cases(self.radii[0])]
        rows = [
            [f"  radius {radius:g}", *(f"{worst:.7g}" for worst in self._worst_cases(radius).values())]
            for radius in self.radii
        ]
        lines = [tabulated([heading, *rows]), f"The ball: {found['ball']}."]
        if found["crossing"] == 0:
            lines.append("The robust model's worst case is the lower at every radius.")
        elif found["crossing"]:
            lines.append(f"The robust model's worst case is the lower from a radius of about {found['crossing']:.2g}.")
        elif "plain" in found:
            lines.append("Up to that radius the robust model gains nothing on the plain fit.")
        if found["shift"]:
            moves = listed([f"{name} {move:+.3g}" for name, move in found["shift"].items()], _MAX_MOVES)
            lines.append(f"At radius {found['radii'][-1]:g} the worst shift moves a row, on average, by {moves}.")
            lines += filter(None, [found["directions"]])
        if found["flipped"]:
            lines.append(f"At radius {found['radii'][-1]:g} it flips the labels of {found['flipped']:.2%} of the rows.")
        return "\n".join(lines)


def _short(score: float) -> str:
    return f"{score:.3f}" if 0.01 <= abs(score) < 10 or not score else f"{score:.4g}"
