"""Writing a file whole or not at all."""

import errno
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_READER_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)
# How systems say that a folder cannot be opened or synced at all.
_NO_FOLDER_SYNC = (
    errno.EACCES,
    errno.EPERM,
    errno.EINVAL,
    errno.EBADF,
    errno.ENOTSUP,
    errno.ENOSYS,
)


@contextmanager
def replacing(path: Path, keep_as: Path | None = None) -> Iterator[Path]:
    """A scratch path to write. It takes the place of `path` only once it is safely on disk.

    What was there is then moved to `keep_as`, if that is given.
    """
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    # Process numbers repeat among threads, containers and the nodes of a shared file system.
    scratch = path.with_name(f".{path.name}.{os.urandom(6).hex()}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if keep_as is not None and path.exists():
            _rename(path, keep_as)
        _rename(scratch, path)
        _sync_folder(path.parent)
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch_files(folder: Path) -> None:
    """Those that a killed process left."""
    for path in folder.glob(f".*.{'[0-9a-f]' * 12}.partial"):
        path.unlink(missing_ok=True)


def _rename(source: Path, target: Path) -> None:
    """Windows refuses while either file is open, as it is for a moment to a plot or a scanner."""
    for pause in _READER_PAUSES if sys.platform == "win32" else ():
        try:
            source.replace(target)
        except PermissionError:
            time.sleep(pause)
        else:
            return
    source.replace(target)


def _sync_folder(folder: Path) -> None:
    """Otherwise a power cut could undo a rename, yet keep the removal of a file after it."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _NO_FOLDER_SYNC:
            raise
