"""The stand-in is only worth something while it is as strict as CuPy."""

import json

import numpy as np
import pytest


@pytest.fixture
def cupy(standin):
    import cupy

    return cupy


def test_host_and_device_data_do_not_mix(cupy):
    array = cupy.zeros(3)
    for mixed in (
        lambda: np.asarray(array),
        lambda: np.sqrt(array),
        lambda: array + np.ones(3),
        lambda: cupy.add(array, [1, 2, 3]),
        lambda: cupy.matmul(np.ones(3), array),
        lambda: range(cupy.sum(array.astype(int))),
        lambda: hash(cupy.sum(array)),
        lambda: cupy.sum(array, initial=1),
    ):
        with pytest.raises(TypeError):
            mixed()


def test_numbers_stay_on_the_device_until_they_are_read(cupy, standin):
    with standin.measure() as counts:
        array = cupy.asarray(np.arange(4.0))
        total, element = cupy.sum(array), array[1]
        assert counts.synchronisations == 0
        assert (float(total), bool(element)) == (6, True)
    assert (counts.launches, counts.synchronisations) == (1, 2)
    assert (counts.bytes_to_device, counts.bytes_to_host, counts.largest_to_host) == (32, 16, 8)


def test_there_is_no_logic_of_complex_numbers(cupy):
    real, imaginary = cupy.zeros(2), cupy.zeros(2, complex)
    for refused in (
        lambda: cupy.logical_not(imaginary),
        lambda: cupy.logical_and(real, imaginary),
        lambda: cupy.logical_or(1j, real),
    ):
        with pytest.raises(TypeError):
            refused()


def test_new_memory_is_nan(cupy):
    assert np.isnan(cupy.empty((2, 3), np.complex64, order="F").get()).all()


def test_solvers_fail_silently_unless_asked(cupy):
    import cupyx

    indefinite = cupy.asarray(-np.eye(2))
    assert np.isnan(cupy.linalg.cholesky(indefinite).get()).all()
    with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        cupy.linalg.cholesky(indefinite)


def test_the_rules_of_cutensor(cupy):
    from tnsp_gpu.backend.cuda.cutensor import import_cutensor

    cutensor, _ = import_cutensor()
    matrix = cupy.zeros((2, 2))
    for left, modes, error in (
        (matrix[::-1], (0, 1), RuntimeError),
        (matrix[0][None], (0, 1), RuntimeError),
        (matrix.astype(int), (0, 1), TypeError),
        (matrix.astype(np.float32), (0, 1), ValueError),
        (matrix, (np.int64(0), 1), TypeError),
    ):
        result = cupy.zeros(left.shape)
        with pytest.raises(error):
            cutensor.contraction(1, left, modes, matrix, (1, 2), 0, result, (0, 2))


def test_a_process_reports_its_counts(python_with_standin, tmp_path):
    report = tmp_path / "counts.json"
    python_with_standin("import cupy; cupy.zeros(5).get()", STANDIN_REPORT=str(report))
    counts = json.loads(report.read_text())
    assert (counts["calls"], counts["largest_to_host"]) == ({"fill": 1}, 40)
