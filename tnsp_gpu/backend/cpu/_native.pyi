from typing import Any

from numpy.typing import NDArray

def copy(
    source: NDArray[Any], target: NDArray[Any], threads: int, instruction_set: str | None = None, /
) -> None: ...
def jacobi_svd(
    matrices: NDArray[Any],
    u: NDArray[Any],
    s: NDArray[Any],
    vh: NDArray[Any],
    threads: int,
    instruction_set: str | None = None,
    /,
) -> bool: ...
def instruction_sets() -> tuple[str, ...]: ...
