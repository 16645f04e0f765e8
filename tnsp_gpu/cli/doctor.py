"""`tnsp doctor`: what is installed, whether each device computes correctly, and how fast."""

import argparse
import json
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from typing import Any

from tnsp_gpu._version import __version__
from tnsp_gpu.backend import Backend, DeviceError, get_backend, gpu_names

Report = dict[str, Any]

_PACKAGES = ("numpy", "scipy", "cotengra", "h5py")
_OPTIONAL_PACKAGES = ("cutensor-cu12", "cutensor-cu13", "nvmath-python", "mpi4py")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", help="examine only this device: cpu, cuda or cuda:N (default: all)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON, for a bug report")
    parser.add_argument("--no-timing", action="store_true", help="leave out the timings")


def run(arguments: argparse.Namespace) -> int:
    """0 if all is well, 1 if a device fails, and 2 if the one asked for cannot be used."""
    report: Report = {"ok": True, "versions": _versions(), "devices": [], "no_gpu": None}
    if arguments.device is not None:
        names = [arguments.device]
    else:
        names = ["cpu"]
        try:
            names += gpu_names()
        except DeviceError as error:
            report["no_gpu"] = str(error)

    unusable = None
    for name in names:
        try:
            backend = get_backend(name)
        except DeviceError as error:
            unusable = str(error)
            report["devices"].append({"device": name, "ok": False, "error": unusable})
        else:
            report["devices"].append(_examine(backend, timed=not arguments.no_timing))
    report["ok"] = all(device["ok"] for device in report["devices"])

    refused = arguments.device is not None and unusable is not None
    if refused:
        print(f"tnsp doctor: {unusable}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(report, indent=2, allow_nan=False))
    elif not refused:
        print("\n".join(_lines(report)))
    return 2 if refused else int(not report["ok"])


def _versions() -> dict[str, str]:
    versions = {
        "tnsp-gpu": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
    }
    for package in _PACKAGES + _OPTIONAL_PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            if package in _PACKAGES:
                versions[package] = "not installed"
    return versions


def _examine(backend: Backend, timed: bool) -> Report:
    from tnsp_gpu.backend.selftest import run_selftest
    from tnsp_gpu.backend.speed import measure_speed

    outcomes = run_selftest(backend)
    ok = all(outcome.problem is None for outcome in outcomes)
    report: Report = {"device": backend.device, "ok": ok, "error": None}
    try:
        timings = measure_speed(backend) if timed and ok else []
    except MemoryError as error:
        timings = []
        report["error"] = f"no timings: {error}"
    return report | {
        "description": backend.describe(),  # last, so that it lists the fall-backs on the way
        "available_memory_bytes": backend.available_memory(),
        "checks": [outcome._asdict() for outcome in outcomes],
        "timings": [timing._asdict() for timing in timings],
    }


def _lines(report: Report) -> Iterator[str]:
    yield "versions"
    yield from (_row(name, version) for name, version in report["versions"].items())
    for device in report["devices"]:
        yield f"\n{device['device']}"
        yield from _device_lines(device)
    if report["no_gpu"]:
        yield f"\nNo GPU is usable: {report['no_gpu']}."
    failed = ", ".join(device["device"] for device in report["devices"] if not device["ok"])
    if failed:
        yield f"\nFAILED on {failed}. For a bug report, run tnsp doctor --json."
    else:
        yield "\nAll checks passed."


def _device_lines(device: Report) -> Iterator[str]:
    if device["error"]:
        yield _row("error", device["error"])
    if "checks" not in device:
        return
    yield from (_row(name, text) for name, text in device["description"].items())
    failures = [check for check in device["checks"] if check["problem"]]
    total = len(device["checks"])
    yield _row("checks", f"{total - len(failures)} of {total} agree with NumPy")
    for check in failures:
        yield _row("MISMATCH", "{primitive} in {dtype}: {problem}".format_map(check))
    for timing in device["timings"]:
        figures = f"{1000 * timing['seconds']:.3g} ms, {timing['rate']:,.1f} {timing['unit']}"
        yield _row("time", "{operation}, {dtype}, {size}: ".format_map(timing) + figures)


def _row(label: str, text: str) -> str:
    return f"  {label:<14} {text}"
