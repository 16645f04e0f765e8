import numpy as np
import pytest

from tnsp_gpu.backend import HOST, DeviceError, backend_of, choose_device, get_backend
from tnsp_gpu.backend.cuda.kernel_cache import announcing_compilation
from tnsp_gpu.backend.cuda.settings import Settings, parse_settings

REFUSAL = """
from tnsp_gpu.backend import *
try:
    get_backend({!r})
except DeviceError as error:
    print(error)
"""
DESCRIPTION = """
import logging
from tnsp_gpu.backend import get_backend, selftest
logging.basicConfig(level="INFO")
card = get_backend("cuda")
selftest.CHECKS = [(check, dtypes[-1:]) for check, dtypes in selftest.CHECKS]
assert not any(outcome.problem for outcome in selftest.run_selftest(card))
print(card.describe())
"""


@pytest.mark.parametrize("name", ["gpu", "CPU", "cuda:", "cuda:-1", "cuda:x", "cpu:0", "", 0, []])
def test_unknown_names_are_refused(name):
    with pytest.raises(DeviceError, match="'cpu', 'cuda' or 'cuda:N'"):
        get_backend(name)


def test_an_array_knows_its_backend(backend):
    assert backend_of(backend.from_host(np.ones(2))) is backend
    assert backend_of([1.0]) is HOST
    assert choose_device(backend.device, 0).device == backend.device


def test_host_work_and_small_jobs_do_not_import_cupy(python_with_standin):
    script = """
import sys, tnsp_gpu as tn
from tnsp_gpu.backend import choose_device
tn.Tensor([1.0, 2.0]).norm()
print(*choose_device("auto", 1e4), "cupy" in sys.modules)
"""
    output, _ = python_with_standin(script)
    assert output.startswith("cpu the job is too small")
    assert output.endswith("False")


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({}, "cuda:0 the job is large enough"),
        ({"STANDIN_DRIVER": "0"}, "cpu no GPU is usable: the NVIDIA driver is missing"),
        ({"STANDIN_MEMORY": "100"}, "cpu no GPU is usable: cuda:0 cannot run"),
    ],
)
def test_a_large_job_takes_a_gpu_that_works(python_with_standin, variables, expected):
    script = "from tnsp_gpu.backend import *; print(*choose_device('auto', 1e10))"
    assert python_with_standin(script, **variables)[0].startswith(expected)


@pytest.mark.parametrize(
    ("name", "variables", "words"),
    [
        ("cuda", {"STANDIN_DRIVER": "0"}, ["driver is missing", "--gpus all"]),
        (
            "cuda",
            {"STANDIN_DEVICES": "0", "CUDA_VISIBLE_DEVICES": ""},
            ["no card", "DEVICES is ''"],
        ),
        ("cuda:2", {"STANDIN_DEVICES": "2"}, ["no cuda:2", "cuda:0 to cuda:1"]),
        ("cuda", {"STANDIN_ABSENT": "cupy"}, ["cannot be imported", "pip install"]),
        ("cuda", {"TNSP_SVD_DRIVER": "fast"}, ["TNSP_SVD_DRIVER=fast", "gesvdj"]),
    ],
)
def test_errors_name_the_cause_and_the_cure(python_with_standin, name, variables, words):
    message, _ = python_with_standin(REFUSAL.format(name), **variables)
    assert [word for word in words if word not in message] == []


def test_without_cupy_the_error_names_the_extras(python_with_standin):
    script = "import sys; sys.modules['cupy'] = None" + REFUSAL.format("cuda")
    assert 'not installed; run pip install "tnsp-gpu[cuda13]"' in python_with_standin(script)[0]


@pytest.mark.parametrize(
    ("variables", "described", "warnings"),
    [
        ({}, "'contraction': 'cuTENSOR", 0),
        ({"TNSP_CUTENSOR": "0"}, "cuTENSOR is off", 0),
        ({"STANDIN_CAPABILITY": "70"}, "cuBLAS (cuTENSOR is not usable: CuTensorError", 1),
        ({"STANDIN_ABSENT": "pathfinder,nvmath"}, "nvmath-python would add", 0),
        ({"STANDIN_ABSENT": "cutensor,nvrtc"}, "CuPy's copy", 4),
    ],
)
def test_a_partial_install_works_and_says_so_once(
    python_with_standin, variables, described, warnings
):
    description, log = python_with_standin(DESCRIPTION, **variables)
    assert described in description
    assert log.count("INFO:tnsp_gpu:cuda:0: contractions by") == 1
    assert log.count("WARNING:tnsp_gpu:") == warnings


def test_a_second_card_leaves_the_current_one_alone(python_with_standin):
    script = """
import cupy, tnsp_gpu as tn
from tnsp_gpu.backend import get_backend
from tnsp_gpu.backend.selftest import run_selftest
assert get_backend("cuda") is get_backend("cuda:0") is get_backend("cuda:00")
assert not any(outcome.problem for outcome in run_selftest(get_backend("cuda:1")))
moved = tn.Tensor([3.0, 4.0], "x", device="cuda").to("cuda:1")
print(tn.Tensor(moved.data).device, moved.norm(), cupy.cuda.runtime.getDevice())
"""
    assert python_with_standin(script, STANDIN_DEVICES="2")[0] == "cuda:1 5.0 0"


def test_a_rank_opens_no_card_but_its_own(python_with_standin):
    script = """
import standin.cards
from tnsp_gpu.backend.devices import device_of_rank, get_backend, settle_on
device = device_of_rank("cuda", "cuda:0", 3)
settle_on(device)
get_backend(device).synchronize()
print(device, standin.cards.contexts)
"""
    assert python_with_standin(script, STANDIN_DEVICES="2")[0] == "cuda:1 {1}"


@pytest.mark.parametrize(
    ("requested", "local_rank", "card"), [("cuda", 4, 1), ("auto", 2, 2), ("cuda:1", 2, 1)]
)
def test_a_rank_with_a_job_of_its_own_chooses_its_own_card(
    python_with_standin, requested, local_rank, card
):
    script = f"""
import standin.cards
from tnsp_gpu.backend.devices import choose_device, choosing_for_rank
with choosing_for_rank({local_rank}):
    print(choose_device({requested!r}, 1e10).device, standin.cards.contexts)
print(choose_device("cuda", 0).device)
"""
    assert python_with_standin(script, STANDIN_DEVICES="3")[0] == f"cuda:{card} {{{card}}}\ncuda:0"


def test_a_rank_whose_card_is_taken_goes_on_to_the_next(python_with_standin):
    script = """
import cupy
from tnsp_gpu.backend.devices import choose_device, choosing_for_rank
def set_device(index, usual=cupy.cuda.runtime.setDevice):
    if index == 1:
        raise RuntimeError("cudaErrorDevicesUnavailable")
    usual(index)
cupy.cuda.runtime.setDevice = set_device
with choosing_for_rank(1):
    print(choose_device("auto", 1e10).device)
"""
    assert python_with_standin(script, STANDIN_DEVICES="3")[0] == "cuda:2"


@pytest.mark.parametrize(
    ("stored", "compiled", "in_memory", "notice"),
    [
        (False, False, "0", "Later runs reuse them"),
        (True, True, "0", "Later runs reuse them"),
        (True, False, "1", "not kept"),
        (True, False, "0", None),
    ],
)
def test_compiling_is_announced(stored, compiled, in_memory, notice, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", in_memory)
    if stored:
        (tmp_path / "old.cubin").touch()
    with caplog.at_level("INFO", "tnsp_gpu"), announcing_compilation("cuda:0"):
        (tmp_path / ("new.cubin" if compiled else "other")).touch()
    assert notice in caplog.text if notice else not caplog.text


@pytest.mark.parametrize("size", [4, 40_000])
def test_an_upload_keeps_its_order_in_memory(backend, size):
    array = np.arange(6.0 * size).reshape(2, 3, size).transpose(1, 2, 0)
    uploaded = backend.from_host(array)
    assert uploaded.strides == array.strides
    np.testing.assert_array_equal(backend.to_host(uploaded), array)


def test_an_unwritable_home_gets_a_temporary_kernel_cache(python_with_standin, tmp_path):
    (tmp_path / "file").touch()
    script = """
import os
from tnsp_gpu.backend import get_backend
get_backend("cuda")
print(os.access(os.environ.get("CUPY_CACHE_DIR", ""), os.W_OK))
"""
    output, log = python_with_standin(script, HOME=str(tmp_path / "file"))
    assert output == "True"
    assert "Set CUPY_CACHE_DIR" in log
    assert python_with_standin(script, HOME=str(tmp_path)) == ("False", "")


def test_settings():
    assert parse_settings({"TNSP_TF32": ""}) == Settings("on", False, "auto")
    given = {"TNSP_CUTENSOR": "False", "TNSP_TF32": "1", "TNSP_SVD_DRIVER": "gesvdj"}
    assert parse_settings(given) == Settings("off", True, "gesvdj")
    with pytest.raises(DeviceError, match=r"TNSP_TF32=maybe.*off, on"):
        parse_settings({"TNSP_TF32": "maybe"})
