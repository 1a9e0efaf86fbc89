"""A run's model alone: what `predict` and `evaluate` need, and the file that `netdro export` makes of it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.text import decode
from ..config.loading import problem_from, problem_in
from ..config.losses import CustomSection
from ..config.problem import SampledSection
from ..data.dataset import Encoding
from . import folder
from .record import HOW_TO_FINISH, RunRecord

FORMAT = 1
_KIND = "netdro model"
_EXPORTED_TRAINING = ("mean", "shares")
"""The range is left out, as each of its ends is an entry of some row."""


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

    @classmethod
    def of(cls, result: RunRecord) -> Self:
        if result.unfinished:
            raise InputError(
                f"the run has not finished its {result.unfinished}, so it has no model yet. {HOW_TO_FINISH}"
            )
        if result.x is None:
            raise InputError(f"the run ended {result.status} without a decision, so there is nothing to apply.")
        if not isinstance(section := problem_in(result.config), SampledSection):
            raise InputError(f"a problem of kind {section.kind} has no samples, so it does not apply to a table.")
        encoding = Encoding(**(result.encoding or {"features": result.columns[:-1], "target": result.columns[-1]}))
        return cls(
            result.status,
            section,
            result.names,
            result.x,
            result.columns,
            result.classes,
            encoding,
            result.training or {},
        )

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
        if stored["format"] != FORMAT:
            raise InputError(
                f"the model has format {stored['format']}, and this netdro reads format {FORMAT}. Upgrade netdro."
            )
        section, encoding = problem_from(stored["problem"], "problem"), Encoding(**stored["encoding"])
        if not isinstance(section, SampledSection) or isinstance(section.function, CustomSection):
            raise InputError("a model file holds a built-in loss, and never names code to run. Export it again.")
        x, columns, classes = np.array(stored["x"], dtype=float), encoding.columns, list(map(str, stored["classes"]))
        training = {
            key: np.array(stored["training"][key], dtype=float)
            for key in _EXPORTED_TRAINING
            if key in stored["training"]
        }
        size = len(section.function.decision_names(columns)) * (len(classes) if len(classes) > 2 else 1)
        lengths = {"mean": len(columns), "shares": len(classes)}
        fits = x.shape == (size,) and all(values.shape == (lengths[key],) for key, values in training.items())
        if not (fits and np.isfinite(x).all() and (len(classes) > 1) == (section.function.target == "label")):
            raise ValueError("its parts do not fit together")
        return cls(str(stored["status"]), section, stored["names"], x, columns, classes, encoding, training)

    def export(self, path: Path) -> None:
        if isinstance(self.section.function, CustomSection):
            raise InputError(
                "the loss is your own function, which a model file cannot hold. Hand over that function, "
                "and x from result.json."
            )
        stored = {
            "kind": _KIND,
            "format": FORMAT,
            "status": self.status,
            "problem": self.section.model_dump(exclude_none=True, exclude={"decision"}),
            "names": self.names,
            "x": self.x.tolist(),
            "classes": self.classes,
            "encoding": asdict(self.encoding),
            "training": {key: list(self.training[key]) for key in _EXPORTED_TRAINING if key in self.training},
        }
        folder.write_text(path, json.dumps(stored, indent=2, allow_nan=False) + "\n")
