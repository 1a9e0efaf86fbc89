"""What all agents know of the models that are solved side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from ...common.samples import Samples
from ...problems.ambiguity import DroProblem
from ...problems.conditioning import Conditioning
from ...problems.coordinates import Coordinates
from ...problems.penalised import PenalisedForm, is_unconfined, penalised_form, with_radius
from ...problems.statistics import Moments, SampleStatistics
from .queries import Model

MAX_COLUMNS_WITHOUT_WORKING_SET = 128
"""With more, and a 1-norm penalty, each Hessian is for only some of them."""


def may_have_room(problem: DroProblem, form: PenalisedForm) -> bool:
    """Whether some rows can gain at the rate L within a support. The logistic loss never reaches that slope."""
    phi = form.pieces[0].phi
    reaches_slope = phi.is_affine or phi.asymptote_offset is not None
    return reaches_slope and problem.ball.order == 1 and not form.has_free_norm


def starts_penalised(problem: DroProblem) -> bool:
    """Whether the penalised optimum is the optimum, or may be, or is a start that takes only a few sums."""
    form = penalised_form(problem)
    return bool(form and (is_unconfined(problem.ball) or may_have_room(problem, form) or len(form.pieces) == 1))


@dataclass(frozen=True)
class Family:
    """One problem over the same rows, at several radii, for several labels, or without each of several folds."""

    problem: DroProblem
    statistics: SampleStatistics
    conditioning: Conditioning
    rows: int
    """In the whole network."""
    models: Sequence[Model]
    fold_moments: Sequence[Moments] = ()
    """For each fold, those of the rows outside it."""
    guarded: bool = False
    """Whether some agent has a minimum of rows."""
    _coordinates: dict[float, Coordinates] = field(default_factory=dict)

    @cached_property
    def forms(self) -> list[PenalisedForm]:
        by_radius = {model.radius: with_radius(self.problem, model.radius) for model in self.models}
        forms = {radius: form for radius, problem in by_radius.items() if (form := penalised_form(problem))}
        return [forms[model.radius] for model in self.models]

    def coordinates(self, radius: float) -> Coordinates:
        """All radii have the same origin and features.

        Features would mix the entries of the penalty, and an origin would turn limits on the intercept into rows.
        """
        if radius not in self._coordinates:
            decision = self.problem.decision
            is_plain = not any(model.radius for model in self.models)
            features = self.conditioning.features if is_plain else None
            as_given = not (decision.free[-1] or features)
            problem = with_radius(self.problem, radius)
            self._coordinates[radius] = Coordinates(problem, self.statistics, as_given, features)
        return self._coordinates[radius]

    @property
    def _shared_coordinates(self) -> Coordinates:
        return self.coordinates(self.models[0].radius)

    def internal_samples(self, samples: Samples) -> Samples:
        coordinates = self._shared_coordinates
        shifted = coordinates.shift_points(samples)
        return coordinates.features(shifted) if coordinates.features else shifted

    def moments(self, fold: int | None) -> Moments:
        """Of the internal samples outside this fold."""
        coordinates = self._shared_coordinates
        if fold is None:
            return (coordinates.features.statistics if coordinates.features else coordinates.statistics).pooled
        moments = self.fold_moments[fold]
        return SampleStatistics((moments,)).shifted(coordinates.origin).pooled if coordinates.origin.any() else moments
