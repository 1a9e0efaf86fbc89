"""`netdro reproduce`: one module for each paper's figures and tables, with a function `reproduce(request)`."""

from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from ..common.errors import InputError, suggestion

# Each experiment, with the options that only it takes.
EXPERIMENTS = {
    "admm-regression": (),
    "constraints-consensus": ("repeats",),
    "robust-logistic": ("repeats", "data"),
    "mean-robust": ("repeats", "data", "only"),
    "chance-sets": ("repeats",),
}


@dataclass(frozen=True)
class Request:
    out: Path
    quick: bool = False
    repeats: int | None = None
    data: Path | None = None
    only: str | None = None


def reproduce(name: str, request: Request) -> None:
    if name not in EXPERIMENTS:
        raise InputError(f"there is no experiment '{name}'. {suggestion(name, EXPERIMENTS)}")
    for option in ("repeats", "data", "only"):
        if getattr(request, option) and option not in EXPERIMENTS[name]:
            raise InputError(f"{name} takes no --{option}.")
    try:
        request.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{request.out}: cannot be written to: {error.strerror}. Choose another --out.") from error
    import_module(f".{name.replace('-', '_')}", __name__).reproduce(request)
    print(f"Figures and tables are in {request.out}.")
