"""What the kind `model` adds to a Wasserstein problem: its compiled model, and the report on its risk terms."""

from dataclasses import replace

import numpy as np

from ...common.errors import SharedInputError
from ...common.text import counted, listed
from ...oracles.wasserstein import LocalDro
from ...problems.model import Model
from .. import site_settings
from ..config.problem import ModelSection
from ..config.schema import Config
from ..data.dataset import Dataset
from ..instance import Inputs, Instance
from ..store import fingerprint
from ..store.record import RunRecord

_MAXIMISES = "The model maximises, so the objective and the lower bound here are those of its negative."


def with_model(config: Config, section: ModelSection, inputs: Inputs[Dataset]) -> Inputs[Dataset]:
    """Every rank runs the user's function, and all must get the same model."""
    world, dataset = inputs.allreduce.world, inputs.data
    compiled = world.on_all_ranks(section.compiled, quotes_data=False)
    model = world.on_all_ranks(compiled.model, quotes_data=False)
    if world.size > 1:
        site_settings.require_same(world, fingerprint.of_model(model))
    if len(dataset.columns) != compiled.columns:
        raise SharedInputError(
            f"data: the model's Uncertain has length {compiled.columns}, but a sample has "
            f"{counted(len(dataset.columns), 'column')}: {listed(dataset.columns)}. "
            "Name the columns that it stands for, in its order, in data.features."
        )
    notes = [*dataset.notes, _MAXIMISES] if compiled.maximises else dataset.notes
    return replace(inputs, data=replace(dataset, notes=notes), model=model)


def subject(model: Model) -> str:
    terms = model.terms
    cvars = int(np.sum(terms.tails < 1))
    kinds = [counted(count, name) for name, count in (("mean", len(terms) - cvars), ("CVaR", cvars)) if count]
    return f"model with the worst case of {' and '.join(kinds) or 'nothing'}, {counted(len(terms.term_of), 'piece')}"


def with_checks(config: Config, instance: Instance[LocalDro], record: RunRecord) -> RunRecord:
    return record
