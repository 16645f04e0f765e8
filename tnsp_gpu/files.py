"""Writing a file whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
            path.replace(keep_as)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch_files(folder: Path) -> None:
    """Those that a killed process left."""
    for path in folder.glob(f".*.{'[0-9a-f]' * 12}.partial"):
        path.unlink(missing_ok=True)
