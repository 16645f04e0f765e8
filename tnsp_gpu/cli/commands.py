"""Choosing the subcommand, and turning errors into a message and an exit status."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence

from tnsp_gpu._version import __version__
from tnsp_gpu.backend import DecompositionError, DeviceError, NonFiniteError
from tnsp_gpu.cli import doctor, init, plot, run
from tnsp_gpu.job import JobError
from tnsp_gpu.job.running.signals import BAD_INPUT, FAILED, STOPPED, Stopped

_INTERRUPTED = 130


def command_line() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tnsp", description="Tensor network states on CPUs and GPUs."
    )
    parser.add_argument("--version", action="version", version=f"tnsp-gpu {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module, summary in (
        ("init", init, "write a commented job file to start from"),
        ("run", run, "run a job file"),
        ("plot", plot, "draw the pictures of runs, finished or not"),
        ("doctor", doctor, "check this installation and its devices"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(command=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = command_line().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a cluster's locale may be plain ASCII
    logging.basicConfig(format="tnsp: %(message)s")
    logging.getLogger("tnsp_gpu").setLevel(logging.INFO)
    try:
        status = int(parsed.command(parsed))
        sys.stdout.flush()
    except (JobError, DeviceError) as error:
        return _fail(str(error), BAD_INPUT)
    except MemoryError as error:
        return _fail(str(error) or "the memory ran out; --memory sets a limit to plan for", FAILED)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Keep the flush at exit from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (ArithmeticError, DecompositionError, NonFiniteError, OSError) as error:
        return _fail(f"the run failed: {error}", FAILED)
    except Stopped as stop:
        print(f"tnsp: {stop}", file=sys.stderr)
        return STOPPED
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    return status


def _fail(message: str, status: int) -> int:
    print(f"tnsp: error: {message}", file=sys.stderr)
    return status
