"""A job's folder: its result and state and, until it is finished, its checkpoints."""

import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from tnsp_gpu.api.loading import load, state_to_snapshot
from tnsp_gpu.files import remove_scratch_files, replacing
from tnsp_gpu.job.input.schema import JobError
from tnsp_gpu.job.output.checkpoint import (
    Checkpoint,
    DamagedError,
    read_checkpoint,
    read_result,
    write_checkpoint,
)
from tnsp_gpu.job.output.locking import locked
from tnsp_gpu.job.output.resume_check import differing_keys
from tnsp_gpu.job.records import Record
from tnsp_gpu.networks import State, StateFileError

_SHOWN_KEYS = 8
_STATE, _START = "state.h5", "state.start.h5"
_RESULT, _CHECKPOINTS = "result.json", ("checkpoint.zip", "checkpoint.previous.zip")


class Output:
    """Files change in such an order that a run killed at any moment can be taken up again.

    A checkpoint is never older than the result, and the result, if there is one, describes the
    state beside it.
    """

    def __init__(self, folder: Path, identity: Record, warn: Callable[[str], None]) -> None:
        self._folder, self._identity, self._warn = folder, identity, warn
        self._result, self._progress = folder / _RESULT, folder / "progress.json"
        self._state, self._start = folder / _STATE, folder / _START
        self._checkpoints = [folder / name for name in _CHECKPOINTS]

    def finished_result(self) -> Record | None:
        """The result of the whole job, if it is there. This needs no right to write."""
        if any(path.exists() for path in self._checkpoints) or not self._result.exists():
            return None
        result = self._stored_result()
        return result if len(result["steps"]) == len(self._identity["job"]["step"]) else None

    @contextmanager
    def held(self) -> Iterator[None]:
        for path in (self._result, self._progress, self._state, self._start, *self._checkpoints):
            if path.is_dir():
                raise JobError(f"{path} is a folder, so it cannot be written; choose another --out")
        with locked(self._folder):
            remove_scratch_files(self._folder)
            yield

    def earlier_work(self) -> Checkpoint | None:
        """Where to go on from. Work of any other job is an error."""
        damaged = {}
        for path in filter(Path.exists, self._checkpoints):
            try:
                checkpoint = read_checkpoint(path)
            except DamagedError as error:
                damaged[path] = str(error)
                continue
            self._require_same_job(checkpoint.result, "an unfinished run")
            self._discard(damaged, "the checkpoint before it")
            return checkpoint
        if self._result.exists():
            result = self._stored_result()
            try:
                state = state_to_snapshot(load(self._state))
            except StateFileError as error:
                raise self._refusal(f"a result, but {error}") from None
            self._discard(damaged, "the result beside it")
            return Checkpoint(result, state, is_result=True)
        if damaged:
            raise self._refusal(f"no checkpoint to go on from: {' and '.join(damaged.values())}")
        if self._state.exists():
            raise self._refusal("a state.h5, but no result or checkpoint")
        return None

    def forget(self) -> None:
        """The state stays until there is a new one, since the job may have loaded it."""
        for path in (self._result, self._progress, *self._checkpoints):
            path.unlink(missing_ok=True)
        if not _is_same_file(self._identity["job"]["state"]["load"], self._start):
            self._start.unlink(missing_ok=True)

    def keep_start(self) -> None:
        """If the job loaded the state that it will replace, it goes on with a copy of that."""
        table = self._identity["job"]["state"]
        if _is_same_file(table["load"], self._state):
            with self._writing(self._start), replacing(self._start) as scratch:
                shutil.copyfile(self._state, scratch)
            table["load"] = str(self._start.absolute())

    def save(self, checkpoint: Checkpoint, changed_state: State | None) -> None:
        latest, previous = self._checkpoints
        with self._writing(latest), replacing(latest, keep_as=previous) as scratch:
            write_checkpoint(scratch, checkpoint)
        if changed_state is not None:
            self._result.unlink(missing_ok=True)
            with self._writing(self._state):
                changed_state.save(self._state)

    def show_progress(self, result: Record) -> None:
        with self._writing(self._progress), replacing(self._progress) as scratch:
            scratch.write_text(json.dumps(result), encoding="utf-8")

    def finish(self, result: Record) -> None:
        with (
            self._writing(self._result),
            replacing(self._result) as scratch,
            scratch.open("w", encoding="utf-8") as file,
        ):
            write_json(result, file)
        for path in (self._progress, *reversed(self._checkpoints)):
            path.unlink(missing_ok=True)

    @contextmanager
    def _writing(self, path: Path) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            is_kept = any(path.exists() for path in self._checkpoints)
            advice = ". The last checkpoint is intact: mend that, and the same command goes on"
            message = f"cannot write {path}: {error.strerror or error}{advice * is_kept}"
            raise OSError(error.errno, message) from None

    def _stored_result(self) -> Record:
        try:
            result: Record = json.loads(self._result.read_text(encoding="utf-8"))
        except (OSError, ValueError, RecursionError):
            raise self._refusal("a result.json that is damaged, or of another program") from None
        self._require_same_job(result, "the result")
        if not self._state.exists():
            raise self._refusal("a result without its state")
        return result

    def _require_same_job(self, stored: Record, what: str) -> None:
        try:
            keys = differing_keys(stored, self._identity)
            if not all(isinstance(step["converged"], bool) for step in stored["steps"]):
                raise TypeError
        except (KeyError, TypeError, ValueError):
            raise self._refusal("the files of another program") from None
        if keys:
            more = f" and {len(keys) - _SHOWN_KEYS} more" * (len(keys) > _SHOWN_KEYS)
            shown = ", ".join(keys[:_SHOWN_KEYS])
            raise self._refusal(f"{what} of another job (it differs in {shown}{more})")

    def _discard(self, damaged: dict[Path, str], source: str) -> None:
        for path, complaint in damaged.items():
            self._warn(f"warning: {complaint}; falling back on {source}")
            path.unlink()

    def _refusal(self, what: str) -> JobError:
        return JobError(f"{self._folder} holds {what}; choose another --out, or give --overwrite")


def stored_result(folder: Path) -> Record | None:
    """The latest result in the folder that can be read, finished or not, of whichever job."""
    for name in _CHECKPOINTS:
        with suppress(DamagedError):
            return read_result(folder / name)
    with suppress(OSError, ValueError, RecursionError):
        result: Record = json.loads((folder / _RESULT).read_text(encoding="utf-8"))
        return result
    return None


def kept_start(loaded: Path, folder: Path) -> Path | None:
    """What `loaded` held when the run in `folder` began, if it is that run's own state."""
    start = folder / _START
    return start.absolute() if start.is_file() and _is_same_file(loaded, folder / _STATE) else None


def _is_same_file(first: Path | str | None, second: Path) -> bool:
    try:
        return first is not None and second.samefile(first)
    except (OSError, ValueError):
        return False


def write_json(result: Record, file: TextIO) -> None:
    """Piece by piece, since a long history as one string would raise the peak memory."""
    json.dump(result, file, indent=1, allow_nan=False)
    file.write("\n")
