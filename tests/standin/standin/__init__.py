"""The controls and counters of the stand-in for CuPy. README.md beside this package lists them."""

import atexit
import json
import os
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path


@dataclass
class Config:
    devices: int = 1
    driver: bool = True
    capability: int = 80
    memory: int = 8 * 10**9
    absent: frozenset[str] = frozenset()
    fail: dict[str, str] = field(default_factory=dict)
    real_threads: bool = False
    reads_result: frozenset[str] = frozenset()


@dataclass
class Counts:
    launches: int = 0
    synchronisations: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    largest_to_host: int = 0
    largest_to_device: int = 0
    calls: Counter[str] = field(default_factory=Counter)


def _from_environment() -> Config:
    def read(name, default):
        return os.environ.get(f"STANDIN_{name.upper()}", default)

    def listed(name):
        return [item for item in read(name, "").split(",") if item]

    return Config(
        devices=int(read("devices", Config.devices)),
        driver=read("driver", "1") != "0",
        capability=int(read("capability", Config.capability)),
        memory=int(float(read("memory", Config.memory))),
        absent=frozenset(listed("absent")),
        fail={item.partition(":")[0]: item.partition(":")[2] or "nan" for item in listed("fail")},
        real_threads=read("real_threads", "0") != "0",
        reads_result=frozenset(listed("reads_result")),
    )


config = _from_environment()
totals = Counts()
_measurements = [totals]


@contextmanager
def configured(**changes):
    """Change fields of `config` for a block."""
    before = dict(vars(config))
    vars(config).update(vars(replace(config, **changes)))
    try:
        yield
    finally:
        vars(config).update(before)


@contextmanager
def measure():
    """The `Counts` of a block."""
    _measurements.append(Counts())
    try:
        yield _measurements[-1]
    finally:
        _measurements.pop()


def record_launch(name, count=1):
    for counts in _measurements:
        counts.launches += count
        counts.calls[name] += count


def record_synchronisation(bytes_to_host=0):
    for counts in _measurements:
        counts.synchronisations += 1
        counts.bytes_to_host += bytes_to_host
        counts.largest_to_host = max(counts.largest_to_host, bytes_to_host)


def record_upload(size):
    for counts in _measurements:
        counts.bytes_to_device += size
        counts.largest_to_device = max(counts.largest_to_device, size)


def require_installed(part):
    if part in config.absent:
        raise ImportError(f"the stand-in has no {part}")


if _report := os.environ.get("STANDIN_REPORT"):
    atexit.register(lambda: Path(_report).write_text(json.dumps(vars(totals))))
