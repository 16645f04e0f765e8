import subprocess
import sys

import pytest

import tnsp_gpu as tn


def test_importing_the_tensor_loads_nothing_heavy():
    code = "import sys; from tnsp_gpu import Tensor, svd; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"scipy", "h5py", "cupy", "rich", "cotengra", "msgspec", "psutil", "numpy.random"}
    assert not heavy & set(loaded.stdout.split())


def test_every_exported_name_exists_and_no_other_is_invented():
    assert all(getattr(tn, name) is not None for name in tn.__all__)
    with pytest.raises(AttributeError, match="Tensr"):
        _ = tn.Tensr
