"""Several runs of one config, in one folder. One that does not suit is marked, and the others go on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..common.arrays import Array
from ..common.errors import InputError, SharedInputError, UnsuitedError
from ..network.world import World
from . import api
from .config.schema import Config
from .method_choice import load
from .result import Result
from .runner import Callback
from .site_settings import SiteSettings
from .store import folder

UNSUITABLE = "unsuitable"


def config_or_reason(source: str, overrides: Sequence[str]) -> Config | str:
    """A value that is none of its key's is an error, and so is a fault in the user's code."""
    try:
        config = load(source, overrides)
    except UnsuitedError as error:
        return str(error)
    config.method.load_code()
    return config


def result_or_reason(
    config: Config | str,
    site: SiteSettings,
    world: World,
    out: Path,
    callback: Callback | None = None,
    guess: Array | None = None,
) -> Result | str:
    if isinstance(config, str):
        return config
    try:
        return api.run_into(site.apply_to(config, world), world, out, callback, guess=guess)
    except SharedInputError as error:
        return str(error)


@contextmanager
def claimed(out: Path | None, name: str, world: World) -> Iterator[Path]:
    """An empty folder for the series, which stays locked throughout the block."""
    target = out or world.on_root(lambda: folder.default_path(name))
    with folder.locked(target, world):
        world.on_root(lambda: _require_empty(target))
        yield target


def _require_empty(out: Path) -> None:
    if any(entry.name != folder.LOCK_FILE for entry in out.iterdir()):
        raise InputError(f"{out} is not empty. Choose another --out.")
