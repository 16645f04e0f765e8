"""A job's folder: `result.json` and `state.h5`."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from tnsp_gpu.files import replacing
from tnsp_gpu.job.schema import JobError
from tnsp_gpu.peps.state import NetworkState


class Output:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.result_path, self.state_path = folder / "result.json", folder / "state.h5"

    def finished_result(self, identity: dict[str, Any]) -> dict[str, Any] | None:
        """The stored result, if its keys match `identity`. Any other earlier work is an error."""
        if not (self.result_path.exists() or self.state_path.exists()):
            return None
        try:
            stored = json.loads(self.result_path.read_text(encoding="utf-8"))
            differing = list(_differences({key: stored[key] for key in identity}, identity, ""))
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            what = "the files of an unfinished run, or of another program"
        else:
            if not differing and self.state_path.exists():
                return dict(stored)
            keys = ", ".join(key.removeprefix("job.") for key in differing[:8])
            what = (
                f"the result of another job (it differs in {keys})"
                if keys
                else "a result without its state"
            )
        raise JobError(f"{self.folder} holds {what}; choose another --out, or give --overwrite")

    def prepare(self) -> None:
        """Find out now, and not after the run, that the folder cannot be written."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise JobError(f"cannot write to the folder {self.folder}: {error.strerror}") from None
        for path in (self.result_path, self.state_path):
            if path.is_dir():
                raise JobError(f"{path} is a folder, so it cannot be written; choose another --out")

    def write_state(self, state: NetworkState) -> None:
        state.save(self.state_path)
        self.result_path.unlink(missing_ok=True)  # it would describe the state that was replaced

    def write_result(self, result: dict[str, Any]) -> None:
        with replacing(self.result_path) as scratch, scratch.open("w", encoding="utf-8") as file:
            write_json(result, file)


def write_json(result: dict[str, Any], file: TextIO) -> None:
    """Piece by piece, since a long history as one string would raise the peak memory."""
    json.dump(result, file, indent=1, allow_nan=False)
    file.write("\n")


def _differences(old: object, new: object, place: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    elif (
        isinstance(old, list)
        and isinstance(new, list)
        and place.endswith("step")
        and len(old) == len(new)
    ):
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{place}[{number}]")
    elif old != new:
        yield place
