"""The CUDA backend. Enter through `discovery`, which prepares the import of CuPy."""
