import codecs

import pytest
from support.jobs import SMALL_JOB, small_job

from tnsp_gpu import JobError
from tnsp_gpu.job.reading import MAX_BYTES, apply_settings, read_tables

COMMENTED = "# Néel, 2×3\n" + SMALL_JOB


@pytest.mark.parametrize(
    "raw",
    [
        COMMENTED.encode(),
        codecs.BOM_UTF8 + COMMENTED.encode(),
        COMMENTED.encode("utf-16"),
        codecs.BOM_UTF16_BE + COMMENTED.encode("utf-16-be"),
        COMMENTED.encode("utf-16-le"),
        COMMENTED.encode("utf-16-be"),
        COMMENTED.encode("utf-32"),
        COMMENTED.encode("cp1252"),
        COMMENTED.replace("\n", "\r\n").encode(),
        COMMENTED.replace("\n", "\r").encode(),
    ],
    ids=range(10),
)
def test_encodings_and_line_ends_give_the_same_tables(raw, tmp_path):
    (tmp_path / "job.toml").write_bytes(raw)
    assert read_tables(tmp_path / "job.toml") == small_job()


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b'[state]\n\nload = "caf\xe9.h5"\n', "line 3.*unknown encoding"),
        (b"[lattice]\nkind = square\n", r"(?s)line 2.*kind = square.*needs quotes"),
        ("[lattice]\nkind = “square”\n".encode(), "plain quotes"),
        ('kind =\u00a0"square"'.encode(), "invisible space"),
        (b"a = " + b"[" * 100_000, "too deeply|not valid TOML"),
        (b"#" * (MAX_BYTES + 1), "larger than"),
        (b"\x89HDF\r\n\x1a\n\x00\x00", "not valid TOML"),
        (b"\xff\xfea", "not a text file"),
    ],
    ids=range(8),
)
def test_unreadable_files_are_refused_with_the_cause(raw, message, tmp_path):
    (tmp_path / "job.toml").write_bytes(raw)
    with pytest.raises(JobError, match=message):
        read_tables(tmp_path / "job.toml")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "absent.toml", tmp_path):
        with pytest.raises(JobError, match=f"cannot read the job file {path}"):
            read_tables(path)


def test_settings_reach_tables_and_steps():
    tables = small_job()
    settings = ["state.bond_dim=8", "STATE.init=neel", "model.j=2", "step[0].tau=[0.2, 0.1]"]
    apply_settings(tables, [*settings, "step.-1.chi = 4", "lattice.size=[4,4]"])
    assert tables == small_job(
        lattice={"size": [4, 4]},
        model={"name": "heisenberg", "J": 2},
        state={"bond_dim": 8, "init": "neel"},
        step=[
            {"method": "simple_update", "tau": [0.2, 0.1], "sweeps": 5},
            {"method": "measure", "chi": 4},
        ],
    )


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("state.bond_dim", "KEY=VALUE"),
        ("=3", "KEY=VALUE"),
        ("step.tau=1", "as in step.0"),
        ("step.2.tau=1", "has 2 of step"),
        ("state.bond_dim.x=1", "state.bond_dim is a value"),
    ],
)
def test_bad_settings(setting, message):
    with pytest.raises(JobError, match=message):
        apply_settings(small_job(), [setting])
