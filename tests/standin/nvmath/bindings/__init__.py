import standin as _standin

_standin.require_installed("nvmath")
