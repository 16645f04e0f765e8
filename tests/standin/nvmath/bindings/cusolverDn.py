"""The polar SVD, on raw pointers to column-major matrices."""

import ctypes

import numpy as np
from standin.solvers import run_driver

_DTYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}
_DEVICE_BYTES, _HOST_BYTES = 1024, 64


def create():
    return 1


def create_params():
    return 2


def set_stream(handle, stream_id):
    if handle != create():
        raise ValueError("not a cuSOLVER handle")


# fmt: off
def xgesvdp_buffer_size(
    handle, params, jobz, econ, m, n, data_type_a, a, lda, data_type_s, s, data_type_u, u, ldu,
    data_type_v, v, ldv, compute_type,
):
    return _DEVICE_BYTES, _HOST_BYTES


def xgesvdp(
    handle, params, jobz, econ, m, n, data_type_a, a, lda, data_type_s, s, data_type_u, u, ldu,
    data_type_v, v, ldv, compute_type, buffer_on_device, workspace_in_bytes_on_device,
    buffer_on_host, workspace_in_bytes_on_host, d_info,
):
    given = (handle, params, jobz, econ, workspace_in_bytes_on_device, workspace_in_bytes_on_host)
    if given != (create(), create_params(), 1, 1, _DEVICE_BYTES, _HOST_BYTES):
        raise ValueError("INVALID_VALUE")
    rank = min(m, n)
    matrix = _matrix(a, data_type_a, m, n, lda)
    left, values, right = run_driver(
        "gesvdp", lambda stack: np.linalg.svd(stack, False), matrix, batches=False
    )
    _matrix(u, data_type_u, m, rank, ldu)[...] = left
    _matrix(s, data_type_s, rank, 1, rank)[:, 0] = values
    _matrix(v, data_type_v, n, rank, ldv)[...] = right.conj().T
    matrix[...] = np.nan  # it is overwritten
    return 0.0
# fmt: on


def _matrix(address, data_type, rows, columns, leading):
    dtype = np.dtype(_DTYPES[data_type])
    memory = (ctypes.c_char * (leading * columns * dtype.itemsize)).from_address(address)
    return np.frombuffer(memory, dtype).reshape(columns, leading).T[:rows]
