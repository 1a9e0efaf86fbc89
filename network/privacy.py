"""The guards on what leaves a site.

Under masks, every transport and every gather at rank 0 checks its messages here, whatever the config allowed.
An error that may quote a site's data is written to a file on its host, and the other sites learn only the path.
"""

import os
import tempfile
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from ..common.errors import InputError, PrivateInputError, explain
from .messages import Pulse, parts_of
from .secure_sum import Greeting, Masked, Total


class Cleartext(StrEnum):
    """All that a rank may tell rank 0 without a mask, beside a yes or a no. docs/reference/privacy.md has it."""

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
    """A link may carry masked parts, the totals read from them, public keys, and the pulses of a simulation."""
    for part in parts_of(message):
        if not isinstance(part, Masked | Total | Greeting | Pulse):
            raise UnmaskedError(type(part).__name__)


def require_cleartext_allowed(about: str, value: Any) -> None:
    """What goes to rank 0 is never masked. So it must be listed in `Cleartext`, or be a yes, a no or nothing."""
    if not (isinstance(about, Cleartext) or value is None or isinstance(value, bool)):
        raise UnmaskedError(about)


@dataclass(frozen=True)
class ErrorRedactor:
    """Keeps the text of an error on the host on which it was raised."""

    rank: int
    folder: Path | None
    """The run folder. Without one, the files go to the host's folder for temporary files."""

    def public_text(self, error: BaseException) -> str:
        """Store the whole report, and return what may be printed or sent in its place."""
        try:
            where = f"in {self._store(explain(error)[0])} on its host"
        except OSError as failure:
            where = f"lost, as no file could be written: {failure.strerror}"
        if isinstance(error, PrivateInputError):
            return f"{error.public}\nThe details, from rank {self.rank}, are {where}."
        event = "refused its input" if isinstance(error, InputError) else "failed"
        return f"rank {self.rank} {event}. The reason may quote its data, so it is {where}"

    def _store(self, report: str) -> str:
        """Only the user can read the file."""
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        descriptor, path = tempfile.mkstemp(".txt", f"netdro-error-rank-{self.rank}-", self.folder)
        with os.fdopen(descriptor, "w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(f"{report}\n")
        return path
