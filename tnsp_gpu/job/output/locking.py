"""Keeping two runs out of one folder."""

import errno
import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tnsp_gpu.job.input.schema import JobError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder and hold it. The system drops the lock however the process ends."""
    path = folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = _acquired(path)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise JobError(f"cannot write to the folder {folder}: {error.strerror}") from None
    with file:
        try:
            yield
        finally:
            # Windows removes no open file. Elsewhere it must go while it is still locked.
            if sys.platform == "win32":
                file.close()
            with suppress(OSError):  # a file that stays is harmless, and must not fail the run
                path.unlink()


def _acquired(path: Path) -> BinaryIO:
    while True:
        file = path.open("a+b", buffering=0)
        try:
            _lock(file, path.parent)
            # The last holder may have removed the file since it was opened here.
            if path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat()):
                file.truncate(0)
                file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
                return file
        except BaseException:
            file.close()
            raise
        file.close()


def _lock(file: BinaryIO, folder: Path) -> None:
    try:
        if sys.platform == "win32":
            raise OSError(errno.ENOSYS, "Windows has no flock")
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.seek(0)
        holder = file.read(200).decode(errors="replace") or "just started"
        raise JobError(
            f"another run ({holder}) is using {folder}; wait for it, or choose another --out"
        ) from None
    except OSError as error:
        logging.getLogger("tnsp_gpu").warning(
            "%s cannot be locked (%s), so see to it that no other run uses it",
            folder,
            error.strerror,
        )
