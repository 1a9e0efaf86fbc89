"""One module per reproduced figure or table."""

from importlib import import_module
from pathlib import Path

from ..errors import InputError, suggestion

NAMES = ("admm-regression", "constraints-consensus")


def reproduce(name: str, out: Path, quick: bool) -> None:
    if name not in NAMES:
        raise InputError(f"there is no experiment '{name}'. {suggestion(name, NAMES)}")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be written to: {error.strerror}. Choose another --out.") from error
    import_module(f".{name.replace('-', '_')}", __name__).reproduce(out, quick)
    print(f"Figures and tables are in {out}.")
