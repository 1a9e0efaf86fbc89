"""Fingerprints: what must be the same for a run to be resumed, and on all the ranks of one run.

A fingerprint maps a dotted config key, or a phrase such as "the table of agent 2", to a short text. That is the value
in JSON, or a digest of it if it is long.
"""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...common.arrays import EPSILON
from ...common.errors import InputError
from ...common.labels import rounded_label
from ...common.samples import dense_batches, last_column
from ...oracles.wasserstein import LocalDro
from ...problems.coordinates import dominant_extremes
from ...problems.model import Model
from ..config.data import DataSection, ReadingSection
from ..config.schema import Config
from ..data.table_profile import read_table
from ..instance import Instance, LocalLp

Fingerprint = dict[str, str]

DIGEST_PREFIX = "sha256:"
RADIUS = "ambiguity.radius"
"""A run may choose its own radius, so this key may differ in a resume."""
LABELS = "the labels"
"""Early releases did not store this key."""
_TABLE = "the table of agent"

_FILE_KEYS = {
    *(f"data.{key}" for key in ("file", "files", *ReadingSection.model_fields)),
    "network.file",
    "problem.file",
    "problem.files",
}
"""Files may move, and differ from host to host. To resume, what was read from them is compared instead."""
_ADJUSTABLE_KEYS = {
    "algorithm.tolerance",
    "algorithm.max_rounds",
    "algorithm.time_limit",
    "algorithm.checkpoint_every",
    "algorithm.validation_samples",
    "network.timeout",
    "network.log",
}
"""A resumed run may change these."""
_CODE_KEYS = ("python", "lipschitz", "smoothness")
"""Their values may be FILE.py:NAME."""
_LONGEST_TEXT = 60


def digest(*parts: Any) -> str:
    hasher = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(np.ascontiguousarray(part).ravel().data)
        elif hasattr(part, "toarray"):  # Sparse samples have the digest of their dense array.
            for batch in dense_batches(part):
                hasher.update(batch.ravel().data)
        else:
            hasher.update(repr(part).encode())
    return DIGEST_PREFIX + hasher.hexdigest()[:24]


def of_config(config: Config) -> Fingerprint:
    """For resuming. It leaves out file names and limits, and covers the text of the user's code."""
    return of_sections(config.model_dump(exclude_none=True))


def of_sections(sections: Mapping[str, Any]) -> Fingerprint:
    """As `of_config`, for some of a config's sections, given as plain values."""
    found = {}
    for key, value in _flattened(sections):
        if _is_code_reference(key, value):
            file, _, name = value.rpartition(":")
            found[f"the code of {key}"] = digest(Path(file).read_text("utf-8", "replace").splitlines(), name)
        elif key not in _ADJUSTABLE_KEYS and not _is_about_files(key):
            found[key] = _short_text(value)
    return found


def of_table(data: DataSection, agent: int) -> Fingerprint:
    """Of an agent's table as it was given, which is known before anything is sent. Empty if it cannot be read."""
    try:
        if data.files:
            contents = hashlib.sha256(data.files[agent].read_bytes()).digest()
        else:
            contents = read_table(data, agent).hashes()
    except (OSError, InputError):  # Loading the data reports it.
        return {}
    return {f"{_TABLE} {agent}": digest(contents)}


def of_instance(instance: Instance[Any]) -> dict[int, Fingerprint]:
    """For each of this rank's agents, what it has read and its place in the network."""
    instance = instance.unclustered
    model = of_model(instance.model) if instance.model else {}
    return {
        agent: _of_local_problem(instance, agent) | _of_links(instance, agent) | _of_labels(instance, agent) | model
        for agent in instance.local_problems
    }


def _entries(*matrices: Any) -> list[Any]:
    return [part for matrix in matrices for part in (matrix.shape, *matrix.nonzero(), matrix.data[matrix.data != 0])]


def of_model(model: Model) -> Fingerprint:
    """Of its numbers, at its parameters' present values."""
    program, terms = model.program, model.terms
    parts = _entries(program.P, program.A, terms.coefficients)
    parts += [program.q, program.offset, program.b, program.cones, program.integer]
    parts += [terms.term_of, terms.tails, terms.epigraphs, model.decision]
    for term, stage in terms.stages.items():
        own = stage.program
        parts += [term, own.c, own.is_equation, own.lower, own.upper]
        parts += _entries(own.W.sorted_indices(), stage.coefficients.sorted_indices())
    return {"the model, or the value of one of its parameters,": digest(*parts)}


def _of_local_problem(instance: Instance[Any], agent: int) -> Fingerprint:
    local, dataset = instance.local_problems[agent], instance.dataset
    key = f"the data of agent {agent}" if instance.topology.size else "the data"
    if isinstance(local, LocalLp):
        return {key: digest(local.constraints.rows, local.constraints.bounds, local.cost)}
    if not dataset:
        return {}  # A semi-infinite program is all in the user's code, which is part of the config's fingerprint.
    weights = [] if local.weights is None else [local.weights]
    columns = [name if name in dataset.encoding.spans else _rounded([name])[0] for name in dataset.columns]
    return {
        key: digest(local.samples, columns, _rounded(dataset.classes), *weights),
        RADIUS: repr(local.problem.ball.radius),
    }


def _of_links(instance: Instance[Any], agent: int) -> Fingerprint:
    topology = instance.topology
    if topology.neighbourhoods:
        parent = topology.neighbourhoods[agent].parent
        return {"the network": digest(topology.out_neighbours(agent), parent, topology.size)}
    if topology.size:
        return {"the network": digest(topology.in_neighbours(agent), topology.out_neighbours(agent), topology.size)}
    return {}


def _of_labels(instance: Instance[Any], agent: int) -> Fingerprint:
    """The instance of one label against the rest does not show the others."""
    if not (dataset := instance.multiclass):
        return {}
    blocks = [dataset.blocks[agent]] if instance.topology.size else dataset.blocks.values()
    return {LABELS: digest(_rounded(dataset.classes), *(last_column(block.values) for block in blocks))}


def of_coordinates(instance: Instance[Any]) -> str:
    """A digest of what a linear model's coordinates owe to extreme columns. As a rule that is nothing. Collective."""
    instance = instance.unclustered
    if not isinstance(instance.first, LocalDro) or instance.risk_constraint or not instance.problem.loss.predicts:
        return ""
    conditioning, moments = instance.first.conditioning, instance.statistics.pooled
    parts = [conditioning.features.regressions, conditioning.features.redundant] if conditioning.features else []
    parts += [inliers[1].pooled.scatter for inliers in (conditioning.inliers, conditioning.strict_inliers) if inliers]
    varies_in_last_bits = moments.varies & (moments.width <= 4 * EPSILON * moments.magnitude)
    parts += [columns for columns in (dominant_extremes(moments), varies_in_last_bits) if columns.any()]
    return digest(*parts) if parts else ""


def of_call(config: Config) -> Fingerprint:
    """For comparing the configs that ranks pass to `solve`. Functions count by name, and time limits may differ."""
    return {
        key: _short_text(value.rpartition(":")[2] if _is_code_reference(key, value) else value)
        for key, value in _flattened(config.model_dump(exclude_none=True))
        if key != "algorithm.time_limit" and not _is_about_files(key)
    }


def of_values(values: Any) -> Fingerprint:
    """For comparing what ranks read from their config files and command lines, of which only rank 0's is used."""
    return {key: _short_text(value) for key, value in _flattened(values) if value is not None}


def describe_changes(before: Fingerprint, now: Fingerprint) -> str:
    """The first few differences in words, or "" if there are none."""
    sentences = []
    for key in before | now:
        old, new = before.get(key), now.get(key)
        if old == new or key in _ADJUSTABLE_KEYS:
            continue
        if key.startswith((LABELS, _TABLE)) and None in (old, new):
            continue  # Not every run records these.
        if old is None and new in ("false", "0", "[]"):
            continue  # The earlier run did not know of the setting, and it is off.
        if DIGEST_PREFIX in f"{old}{new}":
            sentences.append(f"{key} changed")
        else:
            sentences.append(f"{key} changed from {old or 'nothing'} to {new or 'nothing'}")
    return ", and ".join(sentences[:5])


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """The leaves of nested mappings, each with its dotted key."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _flattened(inner, f"{key}.{name}".lstrip("."))
    else:
        yield key, value


def _is_about_files(key: str) -> bool:
    return ".".join(key.split(".")[:2]) in _FILE_KEYS


def _rounded(names: list[str]) -> list[str]:
    """Classes such as "not 1|2", or columns such as ward=3, with their numbers spelled as checkpoints have them."""
    label = r"(?:^|(?<=^not )|(?<=[=|]))[^=| ]+(?=\||$)"
    return [re.sub(label, lambda match: rounded_label(match[0]), name) for name in names]


def _is_code_reference(key: str, value: Any) -> bool:
    return key.endswith(_CODE_KEYS) and isinstance(value, str) and not key.startswith("algorithm.options.")


def _short_text(value: Any) -> str:
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    text = json.dumps(value, default=lambda other: type(other).__name__)
    return text if len(text) <= _LONGEST_TEXT else digest(text)
