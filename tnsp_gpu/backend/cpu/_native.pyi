from typing import Any

from numpy.typing import NDArray

def copy(
    source: NDArray[Any], target: NDArray[Any], threads: int, instruction_set: str | None = None, /
) -> None: ...
def instruction_sets() -> tuple[str, ...]: ...
