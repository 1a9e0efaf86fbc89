"""Errors that may quote a site's data. Their text stays in a file on its host, and the others learn only the path."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, PrivateInputError, explain


@dataclass(frozen=True)
class Withholding:
    rank: int
    folder: Path | None
    """The run folder. Without one, the files go to the host's folder for temporary files."""

    def public_text(self, error: BaseException) -> str:
        """Stores the whole report, and gives what may be printed or sent in its place."""
        try:
            place = f"in {self._store(explain(error)[0])} on its host"
        except OSError as failure:
            place = f"lost, as no file could be written: {failure.strerror}"
        if isinstance(error, PrivateInputError):
            return f"{error.public} The details, from rank {self.rank}, are {place}."
        event = "refused its input" if isinstance(error, InputError) else "failed"
        return f"rank {self.rank} {event}. The reason may quote its data, so it is {place}"

    def _store(self, report: str) -> str:
        """Only the user can read the file."""
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        descriptor, path = tempfile.mkstemp(".txt", f"netdro-error-rank-{self.rank}-", self.folder)
        with os.fdopen(descriptor, "w", encoding="utf-8", errors="backslashreplace") as file:
            file.write(f"{report}\n")
        return path
