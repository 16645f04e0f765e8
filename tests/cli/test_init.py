import re

import pytest

from tnsp_gpu.cli import main


@pytest.fixture
def template(capsys):
    assert main(["init", "-"]) == 0
    return capsys.readouterr().out


def test_it_writes_a_job_and_keeps_one_that_is_there(template, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0
    assert (tmp_path / "job.toml").read_text() == template
    (tmp_path / "job.toml").write_text("mine")
    assert main(["init", "."]) == 2
    assert "job.toml exists" in capsys.readouterr().err
    assert (tmp_path / "job.toml").read_text() == "mine"
    assert main(["init", "--overwrite"]) == 0
    assert main(["init", "job.toml/other.toml"]) == 2


def test_the_commands_that_it_prints_can_be_pasted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init", "Néel runs/a.toml"]) == 0
    assert "tnsp run 'Néel runs/a.toml'" in capsys.readouterr().out
    assert main(["run", "Néel runs/a.toml", "--dry-run"]) == 0


def test_the_job_is_valid_with_all_its_options(template, tmp_path):
    assert template.isascii()
    text, count = re.subn(r"(?m)^#(?=\S)", "", template)
    assert count > 8
    (tmp_path / "job.toml").write_text(text)
    assert main(["run", str(tmp_path / "job.toml"), "--dry-run"]) == 0
