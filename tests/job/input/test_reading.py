import codecs
import tomllib

import pytest
from support.jobs import EXAMPLES, SMALL_JOB, small_job

from tnsp_gpu import JobError, run
from tnsp_gpu.job.input.conversion import to_job
from tnsp_gpu.job.input.reading import apply_settings, read_tables
from tnsp_gpu.job.input.syntax import parse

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
        COMMENTED.replace("\n", "\r\r\n").encode() + b"\x1a",
        (codecs.BOM_UTF8 + COMMENTED.encode()).decode("cp1252").encode(),
        ("# 表示\n" + SMALL_JOB).encode("shift_jis"),
    ],
    ids=range(13),
)
def test_encodings_and_line_ends_give_the_same_tables(raw, tmp_path):
    (tmp_path / "job.toml").write_bytes(raw)
    assert read_tables(tmp_path / "job.toml") == small_job()


@pytest.fixture
def read(tmp_path):
    def read(content, *settings):
        path = tmp_path / "job.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        tables = read_tables(path)
        apply_settings(tables, settings)
        return to_job(tables)

    return read


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        (SMALL_JOB, SMALL_JOB.upper()),
        (SMALL_JOB, f"```toml\n{SMALL_JOB}```\n"),
        (" ", "\u00a0"),
        ("\n", "\u200b\u3000\n\t"),
        ('"square"', "“square”"),
        ('"square"', "„square“"),
        ('"square"', '"square”'),
        ('"square"', "‘ｓｑｕａｒｅ’  # it's “square”"),
        ("[2, 3]", "2x3"),
        ("[2, 3]", '"2 × 3"'),
        ("[2, 3]", "[\n  2.,  # rows [\n  '3',\n]"),
        ("1.5", "3/2"),
        ("1.5", "1.5D0"),
        ("0.1", ".1"),
        ("0.1", "1e−1"),
        ("0.1", "1.d-1"),
        ("bond_dim = 2", "Bond-Dim = 0x2"),
        ("[[step]]", "[step]"),
        ('[[step]]\nmethod = "measure"', '[[ Step ]]\nmethod = "measure"'),
        ("[lattice]", "[[lattice]]"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_slips_with_one_meaning_give_the_clean_job(clean, typed, read):
    assert read(SMALL_JOB.replace(clean, typed)) == to_job(small_job())


@pytest.mark.parametrize(
    "text",
    [
        *(path.read_text() for path in sorted(EXAMPLES.glob("*.toml"))),
        'a.b = {c = [[1], [2.5e-3, -inf]], "d e" = "# “x” \\u00e9 \\" \'"}\n["f".g]\nh = 1_0',
        'a = \'\'\'\n[step]\n\'\'\'\nb = """1. \\""" """\nc = 2026-01-02',
    ],
    ids=lambda _: "",
)
def test_valid_toml_keeps_its_meaning(text):
    assert parse(text)[0] == tomllib.loads(text)


@pytest.mark.parametrize(
    "typed", [r'"runs\new\é.h5"', r"'runs\new\é.h5'", r'"runs\\new\\\u00e9.h5"', '"runs/new/é.h5 "']
)
def test_a_windows_path_names_the_same_file(typed, read):
    assert read(SMALL_JOB.replace("bond_dim = 2", f"load = {typed}")).state.load == "runs/new/é.h5"


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ('"square"', "square", "line 2: .*kind = square.*needs quotes"),
        ('"square"', '"square', "line 2: a quote is opened"),
        ('"square"', '"sqare"', "line 2: .*did you mean 'square'"),
        ("kind =", "kind:", "line 2: .*joined by ="),
        ("[2, 3]", "2, 3", "line 3: .*square brackets"),
        ("[2, 3]", "[2, 3", "line 5: a list is not closed"),
        ("1.5", "1,5", "line 7: .*decimals with a point"),
        ("1.5", '"1,5"', "line 7: .*decimals with a point"),
        ("1.5", "1.5 ! exchange", "line 7: .*comment starts with #"),
        ("1.5", "1.5\nJ = 2", "line 8: .*given twice"),
        ("1.5", "1.5\nj = 2", "line 8: .*'J' twice"),
        ("1.5", "1.5\nName = 'ising'", "line 8: .*'name' twice"),
        ("1.5", "", "line 7: .*value is missing"),
        ('name = "heisenberg"', "", "line 5: model needs the key 'name'"),
        ("[state]", "[Model]", "line 9: .*given twice"),
        ("[state]", "[stat]", "line 9: .*did you mean 'state'"),
        ("bond_dim", "D", "line 10: .*did you mean 'bond_dim'"),
        ("bond_dim = 2", 'load = "caf\udce9.h5"', "line 10: .*unknown encoding"),
        ("0.1", "[0,05]", "line 14: .*leading zero"),
        ("0.1", "[\n0.1,\n-1]", r"line 14: step\[0\].tau\[1\] must be above 0"),
        ("sweeps = 5", 'sweeps = "1,000"', "line 15: .*thousands"),
        ('"measure"', '"measure"\nCHI = 2.5', r"line 19: step\[1\].chi must be a whole number"),
        ('"measure"', '"measure"\nchi = [2,', "line 19: not valid TOML"),
        ('"measure"', '"measure"\n#\0 \0', "line 19: .*encoding changes"),
    ],
    ids=ascii,
)
def test_mistakes_get_their_line_and_cause(clean, typed, message, read):
    with pytest.raises(JobError, match=f"(?s)job.toml, {message}"):
        read(SMALL_JOB.replace(clean, typed).encode(errors="surrogateescape"))


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"\x89HDF\r\n\x1a\n\x00\x00", "an HDF5 file"),
        (b'{"lattice": {}}', "JSON"),
        (b"{\\rtf1", "rich text"),
        (b"\xff\xfea", "not a text file"),
        (b"# nothing\n", "is empty"),
    ],
)
def test_other_kinds_of_file_are_named(raw, message, read):
    with pytest.raises(JobError, match=message):
        read(raw)


@pytest.mark.parametrize(
    ("setting", "origin"),
    [
        ("step.-2.tau=0,1", "--set step.-2.tau=0,1: "),
        ("state={bond_dim=0}", "--set state={bond_dim=0}: "),
        ("stat.seed=1", "--set stat.seed=1: "),
        ("model.name=ising", "job.toml, line 5: "),
    ],
)
def test_a_mistake_in_a_setting_is_not_blamed_on_a_line(setting, origin, read):
    with pytest.raises(JobError, match=origin):
        read(SMALL_JOB, setting)


def test_a_file_from_windows_gives_the_clean_result(tmp_path, device):
    folder = tmp_path / "mes données"
    clean = run(small_job(), folder / "état 1", device)
    lines = (
        "[Lattice]  # carré",
        'Kind = "Square"',
        'Size = "2x3"',
        "[MODEL]",
        "name = “Heisenberg”",
        "j = 1.5d0",
        "[State]",
        r'Load = "état 1\state.h5"',
        'DType = "COMPLEX*16"',
        "[Step]",
        'Method = "Measure"',
    )
    (folder / "job.toml").write_bytes("\r\n".join(lines).encode("utf-16"))
    found = run(folder / "job.toml", device=device)
    assert found["energy"] == pytest.approx(clean["energy"], abs=1e-12)
    assert found["job"]["state"]["dtype"] == "complex128"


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
