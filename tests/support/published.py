"""Optimised iPEPS of Juraj Hasik (github.com/jurajHasik/j1j2_ipeps_states, CC BY 4.0).

The data is not part of this repository. Tests that need it skip when its folder is absent.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest

_DEFAULT = Path(__file__).parents[3] / "shared" / "data"
FOLDER = Path(os.environ.get("TNSP_REFERENCE_DATA", _DEFAULT)) / "ipeps_states"

needs_published_states = pytest.mark.skipif(
    not FOLDER.is_dir(), reason="TNSP_REFERENCE_DATA has no ipeps_states folder"
)


def published_arrays(j2, bond_dim):
    """The four tensors of the 2×2 cell, with the second sublattice's spin turned over."""
    site = json.loads(_file(j2, bond_dim, "json").read_text())["sites"][0]
    tensor = np.zeros((2, *[bond_dim] * 4))
    for entry in site["entries"]:
        *position, value = entry.split()
        tensor[tuple(map(int, position))] = float(value)
    first = tensor.transpose(2, 1, 4, 3, 0)  # from phys, up, left, down, right
    second = np.stack([-first[..., 1], first[..., 0]], axis=-1)
    return [first, second, second, first]


def published_values(j2, bond_dim, chi=None):
    """Energy per site, moment and second transfer-matrix eigenvalue, at `chi` or the largest χ."""
    lines = _file(j2, bond_dim, "dat").read_text().splitlines()
    rows = [list(map(float, line.split()[:7])) for line in lines if line[:1].strip("# ")]
    by_chi = {row[2]: row for row in rows}
    row = by_chi[chi or max(by_chi)]
    return row[3], row[4], row[6]


def _file(j2, bond_dim, suffix):
    return next(FOLDER.glob(f"state_1s_A1_j2{j2:.1f}_D{bond_dim}_*.{suffix}"))
