"""The failures that the package reports in its own words."""

import traceback
from collections.abc import Iterable
from difflib import get_close_matches

INTERRUPTED = 130
"""The exit code after Ctrl-C."""
_MOST_COMPLAINTS = 50


class InputError(ValueError):
    """A config, a data file or the set-up is wrong. The message names the place and the fix."""


class UnsuitedError(InputError):
    """The config is well formed, but its method does not take its problem."""


class SharedInputError(InputError):
    """Bad input that every rank knows about, so that all can leave in good order."""


class PrivateInputError(InputError):
    """Bad input whose message quotes a site's rows. `public` is as much of it as the other sites may read."""

    def __init__(self, message: str, public: str = "") -> None:
        super().__init__(message)
        self.public = public


class WithheldError(RuntimeError):
    """Stands for a failure whose report went to a file, as it may quote the data."""


class SolverError(RuntimeError):
    """A finite subproblem could not be solved, in any of the ways tried."""


class InfeasibleError(SolverError):
    """A finite subproblem has no feasible point."""


class UnboundedError(SolverError):
    """A finite subproblem's cost falls without end."""


class AgentError(RuntimeError):
    """An agent raised an exception, which is attached as the cause."""

    def __init__(self, agent: int, cause: Exception) -> None:
        super().__init__(f"agent {agent} failed: {type(cause).__name__}: {cause}")


def refuse_columns(complaints: Iterable[str | None], for_all: str = "") -> None:
    """Raise one InputError with all the complaints that are not None, if there are any. `for_all` ends several."""
    found = [complaint for complaint in complaints if complaint]
    if len(found) > 1:
        lines = [f"{len(found)} columns cannot be used:"]
        lines += [line for complaint in found[:_MOST_COMPLAINTS] for line in complaint.split("\n")]
        if len(found) > _MOST_COMPLAINTS:
            lines.append(f"... and {len(found) - _MOST_COMPLAINTS} more.")
        raise InputError("\n  ".join(filter(None, [*lines, for_all])))
    if found:
        raise InputError(found[0])


def explain(error: BaseException) -> tuple[str, int]:
    """What to print for a failure, and the exit code. Only the unexpected comes with a traceback."""
    if isinstance(error, KeyboardInterrupt):
        return "netdro: interrupted", INTERRUPTED
    cause = error.__cause__ if isinstance(error, AgentError) and error.__cause__ else error
    if isinstance(cause, MemoryError):
        advice = "Use fewer columns, rows or agents in one process, or run it with more memory."
        return f"netdro: error: out of memory. {advice}", 1
    expected = isinstance(cause, InputError | SolverError | OSError | WithheldError)
    trace = "" if expected else "".join(traceback.format_exception(cause))
    return f"{trace}netdro: error: {error}", 2 if isinstance(cause, InputError) else 1


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists the names."""
    names = list(known)
    nearest = get_close_matches(word, names, n=1) or get_close_matches(word.lower(), names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
