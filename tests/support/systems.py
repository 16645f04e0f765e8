"""What the tests must allow for on other systems."""

import platform


def false_warnings() -> list[str]:
    """Filters for pytest. On an M4, Accelerate sets error flags in products that are sound."""
    if (platform.system(), platform.machine()) != ("Darwin", "arm64"):
        return []
    faults = ("divide by zero", "overflow", "invalid value")
    return [f"ignore:{fault} encountered in matmul:RuntimeWarning" for fault in faults]
