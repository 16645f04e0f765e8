"""Whether the work in a folder belongs to a job."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import msgspec

from tnsp_gpu.job.input.schema import Job
from tnsp_gpu.job.planning import Plan
from tnsp_gpu.job.records import Record

# The interval changes no result, and a loaded state is known by its contents, wherever it lies.
_FREE = ("checkpoint.interval", "state.load")


def identity_of(plan: Plan) -> Record:
    """The keys of a result that say which job it is."""
    digest = None
    if (path := plan.job.state.load) is not None:
        with Path(path).open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    return {
        "job": msgspec.to_builtins(plan.job),
        "automatic": plan.automatic,
        "loaded_sha256": digest,
    }


def differing_keys(stored: Record, identity: Record) -> list[str]:
    """Those that keep the job from going on with the stored work. It may have more steps."""
    free = {*_FREE, *(set(stored["automatic"]) & set(identity["automatic"]))}
    # A key that the stored job lacks came with a later release, and so has its default.
    old, new = msgspec.to_builtins(msgspec.convert(stored["job"], Job)), dict(identity["job"])
    old_steps, new_steps = old.pop("step"), new.pop("step")
    keys = list(_differences(old, new, ""))
    for number, step in enumerate(old_steps):
        keys += _differences(step, next(iter(new_steps[number:]), None), f"step[{number}]")
    if stored["loaded_sha256"] != identity["loaded_sha256"]:
        keys.append("the contents of state.load")
    return [key for key in keys if key not in free]


def _differences(old: object, new: object, place: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        tags = [tag for tag in ("name", "method") if old.get(tag) != new.get(tag)]
        for key in tags or old:
            yield from _differences(old[key], new.get(key), f"{place}.{key}".lstrip("."))
    elif old != new and old != [new] and [old] != new:
        yield place
