"""What may leave a site under masks. The transports and the meetings ask here, whatever the config said."""

from enum import StrEnum
from typing import Any

from .masked import Masked, Total
from .masks import Greeting
from .messages import Pulse, parts_of


class Cleartext(StrEnum):
    """All that a rank may tell rank 0 without a mask, beside a yes or a no. docs/privacy.md lists the same."""

    SETTINGS = "the settings, to compare with those of the other ranks"
    REFUSAL = "whether the input was refused"
    HOST = "the name of its host"
    ROOM = "how many fits its memory holds at once, as a power of two"
    CHECKPOINTS = "the rounds that it has checkpoints for"
    FOLD_OFFSET = "the number of rows, modulo that of the folds"
    OUTCOME = "the agent's outcome, trace and traffic"
    TRACES = "traces and traffic"


class UnmaskedError(RuntimeError):
    """A fault in netdro, caught before the message left."""

    def __init__(self, what: str) -> None:
        super().__init__(f"network.masked is set, so this was not sent, as no mask covers it: {what}.")


def require_masked(message: Any) -> None:
    """For a link. It carries masked parts, the totals read from them, public keys, and the pulses of a simulation."""
    for part in parts_of(message):
        if not isinstance(part, Masked | Total | Greeting | Pulse):
            raise UnmaskedError(type(part).__name__)


def require_clear(about: str, value: Any) -> None:
    """For a meeting at rank 0, where nothing is masked."""
    if not (isinstance(about, Cleartext) or value is None or isinstance(value, bool)):
        raise UnmaskedError(about)
