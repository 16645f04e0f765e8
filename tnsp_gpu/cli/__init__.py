"""The `tnsp` command."""

from tnsp_gpu.cli.commands import main

__all__ = ["main"]
