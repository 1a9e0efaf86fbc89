"""One writer at a time for a run folder.

The lock is an flock on a file in the folder. The operating system releases it when its process ends, however that
happens, so a file that a killed run leaves behind locks nothing.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ...errors import InputError
from ...network.world import World

if sys.platform != "win32":
    import fcntl

LOCK_FILE = ".netdro.lock"

_descriptors: set[int] = set()
"""Of the lock files that this process has open."""


@contextmanager
def locked(out: Path, world: World) -> Iterator[bool]:
    """Rank 0 locks the folder for the whole job. Yields False if its file system has no locks. Every rank must ask."""
    with ExitStack() as stack:
        yield world.on_root(lambda: stack.enter_context(_locked(out)))


@contextmanager
def _locked(out: Path) -> Iterator[bool]:
    """Creates the folder if it is missing, and then removes it again if it stays empty."""
    existed, path = os.path.lexists(out), out / LOCK_FILE
    try:
        descriptor, is_locked = _acquire(path)
    except BlockingIOError:
        raise InputError(f"{out} is in use by another run. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"{out}: cannot hold the run: {error.strerror}. Choose another --out.") from error
    try:
        yield is_locked
    finally:
        with suppress(OSError):
            path.unlink()
        _close(descriptor)
        if not existed:
            with suppress(OSError):
                out.rmdir()


def _acquire(path: Path) -> tuple[int, bool]:
    """A holder deletes the file before it unlocks. So a lock counts only if its file is still the one at the path."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        _descriptors.add(descriptor)
        try:
            is_locked = _try_lock(descriptor)
            with suppress(FileNotFoundError):
                if not is_locked or os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor, is_locked
        except BaseException:
            _close(descriptor)
            raise
        _close(descriptor)


def _try_lock(descriptor: int) -> bool:
    """False where locks are not supported. Raises BlockingIOError if the lock is taken."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError from error
        return False
    return True


def _close(descriptor: int) -> None:
    if descriptor in _descriptors:
        _descriptors.remove(descriptor)
        os.close(descriptor)


def _close_inherited() -> None:
    """A forked worker shares its parent's locks, and would keep them after the parent is killed."""
    for descriptor in list(_descriptors):
        _close(descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
