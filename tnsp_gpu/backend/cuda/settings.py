"""The switches of the CUDA backend, from the environment."""

import os
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from tnsp_gpu.backend.errors import DeviceError

_SYNONYMS = {"0": "off", "false": "off", "no": "off", "1": "on", "true": "on", "yes": "on"}


class Settings(NamedTuple):
    cutensor: str = "on"
    """"on", "off", or "always" to send it the small blocks too."""
    tf32: bool = False
    svd_driver: str = "auto"


@cache
def process_settings() -> Settings:
    return parse_settings(os.environ)


def parse_settings(environment: Mapping[str, str]) -> Settings:
    def choice(variable: str, *allowed: str) -> str:
        text = environment.get(variable, "").strip().lower() or allowed[0]
        value = _SYNONYMS.get(text, text)
        if value not in allowed:
            raise DeviceError(
                f"{variable}={environment[variable]} is not understood; "
                f"unset it or use one of {', '.join(allowed)}"
            )
        return value

    return Settings(
        cutensor=choice("TNSP_CUTENSOR", "on", "off", "always"),
        tf32=choice("TNSP_TF32", "off", "on") == "on",
        svd_driver=choice("TNSP_SVD_DRIVER", "auto", "gesvd", "gesvdj", "gesvdp", "syevj"),
    )
