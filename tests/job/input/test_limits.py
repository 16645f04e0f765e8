import re
import subprocess
import sys

import numpy as np
import pytest
from support.jobs import ROOT, SMALL_JOB, small_job
from support.memory import traced_peak

import tnsp_gpu as tn
from tnsp_gpu.cli import main
from tnsp_gpu.job.input import limits
from tnsp_gpu.job.input.conversion import to_job


def endless_list():
    entries = []
    entries.append(entries)
    return entries


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"lattice": {"size": [100_000, 100_000]}}, "limit of 100,000 sites"),
        ({"lattice": {"kind": "kagome", "size": "200x200"}}, "limit of 100,000 sites"),
        ({"lattice": {"size": endless_list()}}, "finite number"),
        ({"state": {"bond_dim": 1_000_000}}, "limit of 100,000"),
        ({"state": {"bond_dim": 10**5000}}, "bond_dim must be"),
        ({"model": {"name": "heisenberg", "spin": 1e6}}, "limit of 8"),
        ({"step": {"method": "simple_update", "bond_dim": "1e6"}}, "limit of 100,000"),
        ({"step": {"method": "simple_update", "sweeps": 10**9}}, "limit of 100,000,000"),
        ({"step": {"method": "measure", "chi": [4, 10**6]}}, r"chi\[1\].*limit of 100,000"),
        ({"step": {"method": "measure", "chi": range(1, 10**30)}}, "10,000 entries"),
        ({"step": {"method": "measure", "chi": np.broadcast_to(4, 10**10)}}, "10,000 entries"),
        ({"step": [{"method": "measure"}] * 10_001}, "10,000 entries"),
    ],
    ids=range(12),
)
def test_a_job_beyond_a_limit_is_refused_before_anything_is_built(tables, message):
    def refuse():
        with pytest.raises(tn.JobError, match=message):
            tn.run(small_job(**tables))

    refuse()  # once without tracing, for the imports
    assert traced_peak(refuse) < 1e6


def test_the_limits_themselves_are_allowed():
    step = {"method": "measure", "chi": 100_000, "sweeps": 10**8}
    job = to_job(small_job(lattice={"size": [100, 1000]}, state={"bond_dim": 100_000}, step=step))
    assert job.state.bond_dim == job.step[0].chi == 100_000


@pytest.mark.parametrize(
    ("text", "setting", "message"),
    [
        ("#" * 1_000_001, "", "limit of 1,000,000 bytes"),
        ("a = " + "[" * 100_000, "", "nest beyond the limit of 8"),
        ("a = " + "{a=" * 100_000, "", "nest beyond the limit of 8"),
        ("a." * 90_000 + "a = 1", "", "nest beyond the limit of 8"),
        ("[" + '"a" . ' * 100_000 + "a]", "", "nest beyond the limit of 8"),
        ("a.a.a.a.a.a.a.a=1\n" * 20_000, "", "keys and values"),
        ("a = " + '"""\\' * 20_000, "", "line 1"),
        ("a = " + "“" * 300_000, "", "line 1"),
        ("a = " + "1" * 900_000, "", "line 1"),
        (SMALL_JOB, "state.bond_dim=1000000", "limit of 100,000"),
        (SMALL_JOB, "lattice.size=[100000, 100000]", "limit of 100,000 sites"),
        (SMALL_JOB, "state={" + "a." * 50_000 + "a=1}", "nest beyond the limit of 8"),
        (SMALL_JOB, "a." * 50_000 + "a=1", "KEY=VALUE"),
    ],
    ids=range(13),
)
def test_files_and_settings_beyond_a_limit_are_bad_input(text, setting, message, tmp_path, capsys):
    (tmp_path / "job.toml").write_text(text, encoding="utf-8")
    assert main(["run", str(tmp_path / "job.toml"), "--set", setting or "state.seed=1"]) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert len(printed) < 500


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_a_refusal_takes_little_memory(tmp_path):
    """The tables that cost the parser most, in as great a number as the limits let through."""
    lines = (f"[a{number}.b.c.d.e.f.g.h]\n" for number in range(limits.MAX_WORDS // 8))
    (tmp_path / "job.toml").write_text("".join(lines))
    code = (
        "from tnsp_gpu.backend import HOST; from tnsp_gpu.cli import main; "
        "print(main(['run', 'job.toml']), HOST.peak_memory())"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    status, peak = map(int, done.stdout.split())
    assert status == 2
    assert peak < 300e6


def test_the_manual_states_every_limit():
    page = (ROOT / "docs" / "clusters.md").read_text(encoding="utf-8")
    stated = dict(re.findall(r"^\| (.*) \| ([\d,]+) \|$", page, re.MULTILINE))
    general = [limits.MAX_BYTES, limits.MAX_WORDS, limits.MAX_NESTING, limits.MAX_ENTRIES]
    expected = [*general, limits.MAX_SITES, *limits.MAX_VALUES.values()]
    assert list(stated.values()) == [f"{limit:,}" for limit in expected]
