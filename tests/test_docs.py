"""Every Python and TOML block of the manual works as it is printed."""

import re
import tomllib

import pytest
from support.jobs import ROOT

from tnsp_gpu.job.running.options import Options
from tnsp_gpu.job.running.runner import planned

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_toml_blocks_are_valid_jobs_or_parts_of_one(page):
    rest = {"lattice": {"kind": "square", "size": [2, 2], "boundary": "infinite"}}
    rest |= {"model": {"name": "heisenberg"}, "state": {"bond_dim": 2}}
    for block in blocks(page, "toml"):
        with planned(rest | tomllib.loads(block), (), Options("cpu")) as plan:
            assert plan.steps


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
