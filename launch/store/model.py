"""A run's model alone: what `predict` and `evaluate` need, and the file that `netdro export` makes of it."""

import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.text import decode
from ..config.ambiguity import AmbiguitySection
from ..config.fields import to_plain
from ..config.loading import problem_from, sections_in, validated
from ..config.problem import ModelSection, SampledSection
from ..data.dataset import Encoding
from . import folder
from .pieces import Pieces
from .record import HOW_TO_FINISH, RunRecord

_FORMAT = 1
_KIND = "netdro model"
_EXPORTED_TRAINING = ("mean", "shares")
"""The statistics of the training data that are exported. Its range is not, as each end is an entry of some row."""
_BALL_KEYS = ("order", "norm", "support", "label_cost", "integer")


@dataclass(frozen=True)
class FittedModel:
    status: str
    section: SampledSection
    names: list[str]
    x: Array
    columns: list[str]
    classes: list[str]
    encoding: Encoding
    training: dict[str, Any]
    """As in a result. It is empty for the earliest runs, and an exported model has only a part."""
    terms: list[dict[str, Any]] = field(default_factory=list)
    pieces: Pieces | None = None
    """These two are for the kind `model`."""
    ambiguity: AmbiguitySection | None = None
    scales: Array | None = None
    """The run's ball, and its unit of distance in each column. What an early release stored may lack them."""
    plain: Array | None = None
    """The x of the plain fit."""

    @classmethod
    def of(cls, result: RunRecord) -> Self:
        if result.unfinished:
            raise InputError(
                f"the run has not finished its {result.unfinished}, so it has no model yet. {HOW_TO_FINISH}"
            )
        if result.x is None:
            raise InputError(f"the run ended {result.status} without a decision, so there is nothing to apply.")
        config = sections_in(result.config)
        section = problem_from(config["problem"], "config.yaml")
        if not isinstance(section, SampledSection):
            raise InputError(f"a problem of kind {section.kind} has no samples, so it does not apply to a table.")
        encoding = Encoding(**(result.encoding or {"features": result.columns[:-1], "target": result.columns[-1]}))
        training = result.training or {}
        fitted = cls(result.status, section, result.names, result.x, result.columns, result.classes, encoding, training)
        if result.pieces:
            return replace(fitted, terms=result.terms or [], pieces=result.pieces)
        ambiguity = validated(AmbiguitySection, config["ambiguity"], (), "config.yaml")
        plain = np.array((result.coefficients or {}).get("plain", np.nan), dtype=float)
        return replace(
            fitted,
            terms=result.terms or [],
            ambiguity=AmbiguitySection(radius=0, **{key: getattr(ambiguity, key) for key in _BALL_KEYS}),
            scales=_scales(training, encoding, ambiguity, config["data"].get("standardize", False)),
            plain=plain if np.isfinite(plain).all() else None,
        )

    def usable_pieces(self) -> Pieces:
        """Only pieces that are not affine in the sample need the user's code."""
        pieces = self.pieces
        assert pieces and isinstance(self.section, ModelSection)
        if pieces.nonlinear or pieces.forms.shape[1] == len(self.columns) + 1:
            return pieces
        terms = self.section.compiled().model().terms
        if (len(terms.term_of), terms.width) != pieces.forms.shape:
            raise InputError("problem.python: the model has changed since the run. Solve it again.")
        return replace(pieces, nonlinear=terms.nonlinear)

    @classmethod
    def read(cls, path: Path) -> Self:
        """From a run folder, or an exported file."""
        if not path.is_file():
            return cls.of(folder.read(path))
        try:
            return cls._from_stored(json.loads(decode(path.read_bytes())))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{path} is not a whole model file. Name a run folder, or a file that netdro export wrote."
            ) from error

    @classmethod
    def _from_stored(cls, stored: dict[str, Any]) -> Self:
        if stored["kind"] != _KIND:
            raise ValueError(stored["kind"])
        if stored["format"] != _FORMAT:
            raise InputError(
                f"the model has format {stored['format']}, and this netdro reads format {_FORMAT}. Upgrade netdro."
            )
        section = problem_from(stored["problem"], "problem")
        encoding = Encoding(**stored["encoding"])
        if not isinstance(section, SampledSection) or section.is_custom:
            raise InputError("a model file holds a built-in loss, and never names code to run. Export it again.")
        training = stored["training"]
        model = cls(
            status=str(stored["status"]),
            section=section,
            names=stored["names"],
            x=np.array(stored["x"], dtype=float),
            columns=encoding.columns,
            classes=list(map(str, stored["classes"])),
            encoding=encoding,
            training={key: np.array(training[key], dtype=float) for key in _EXPORTED_TRAINING if key in training},
            ambiguity=stored.get("ambiguity") and validated(AmbiguitySection, stored["ambiguity"], (), "ambiguity"),
            scales=_optional_array(stored.get("scales")),
            plain=_optional_array(stored.get("plain")),
        )
        if not model._is_consistent():
            raise ValueError("its parts do not fit together")
        return model

    def _is_consistent(self) -> bool:
        loss = self.section.function
        models = len(self.classes) if len(self.classes) > 2 else 1  # One for each class against the rest.
        lengths = {"mean": len(self.columns), "shares": len(self.classes)}
        return (
            self.x.shape == (models * len(loss.decision_names(self.columns)),)
            and bool(np.isfinite(self.x).all())
            and all(values.shape == (lengths[key],) for key, values in self.training.items())
            and (self.plain is None or (self.plain.shape == self.x.shape and bool(np.isfinite(self.plain).all())))
            and (self.scales is None or (self.scales.shape == (len(self.columns),) and bool((self.scales >= 0).all())))
            and (len(self.classes) > 1) == (loss.target == "label")
        )

    def export(self, path: Path) -> None:
        if isinstance(self.section, ModelSection):
            raise InputError(
                "a problem of kind model has no model file. Hand over x and names from result.json. The rest of that "
                "file shows each column's range, and histograms of the risk terms."
            )
        if self.section.is_custom:
            raise InputError(
                "the loss is your own function, which a model file cannot hold. Hand over that function, "
                "and x from result.json."
            )
        stored = {
            "kind": _KIND,
            "format": _FORMAT,
            "status": self.status,
            "problem": self.section.model_dump(exclude_none=True, exclude={"decision", "intervals"}),
            "names": self.names,
            "x": self.x.tolist(),
            "classes": self.classes,
            "encoding": asdict(self.encoding),
            "training": {key: list(self.training[key]) for key in _EXPORTED_TRAINING if key in self.training},
            "ambiguity": self.ambiguity
            and _with_named_infinities(to_plain(self.ambiguity.model_dump(include={"radius", *_BALL_KEYS}))),
            "scales": to_plain(self.scales),
            "plain": to_plain(self.plain),
        }
        folder.write_text(path, json.dumps(stored, indent=2, allow_nan=False) + "\n")


def _scales(
    training: dict[str, Any], encoding: Encoding, ambiguity: AmbiguitySection, standardised: bool
) -> Array | None:
    """Earlier releases did not store them. Their config tells, unless it names a column by its position."""
    if "scales" in training:
        return np.array(training["scales"])
    if standardised and "deviation" not in training:
        return None
    scales = np.array(training["deviation"]) if standardised else np.zeros(len(encoding.columns))
    scales[scales == 0] = 1.0
    for column, scale in (ambiguity.scales or {}).items():
        if (positions := encoding.find(column)) is None:
            return None
        scales[positions] = scale
    return scales


def _optional_array(stored: Any) -> Array | None:
    return None if stored is None else np.array(stored, dtype=float)


def _with_named_infinities(values: Any) -> Any:
    """JSON has none, and a config takes them as text."""
    if isinstance(values, dict):
        return {key: _with_named_infinities(value) for key, value in values.items()}
    if isinstance(values, list):
        return list(map(_with_named_infinities, values))
    return str(values) if values in (np.inf, -np.inf) else values
