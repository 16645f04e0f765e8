import errno
import json
import os
import shutil
import signal
import zipfile

import numpy as np
import pytest
from support.jobs import EVERY_METHOD, ROOT, comparable, small_job

import tnsp_gpu as tn
from tnsp_gpu.job import records
from tnsp_gpu.job.output import checkpoint

UPDATE = {"method": "simple_update", "tau": 0.1, "sweeps": 5}
MEASURE = {"method": "measure"}
STORED = ROOT / "tests" / "stored"
EVERY_SWEEP = {"interval": 1e-9}


def stopped(job, folder, device="cpu"):
    with pytest.raises(SystemExit, match="75"):
        tn.run(job, folder, device)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("name", EVERY_METHOD)
def test_a_run_that_is_stopped_again_and_again_gives_the_same_result(
    name, stop_after, tmp_path, device
):
    job, all_sweeps = EVERY_METHOD[name], stop_after(0)
    whole = tn.run(job, tmp_path / "whole", device)
    # After the first sweep, in the middle, and after the last.
    half = len(all_sweeps) // 2
    for count in (1, half, len(all_sweeps) - half - 1):
        stop_after(count)
        stopped(job, tmp_path / "parts", device)
    more = stop_after(0)
    assert comparable(tn.run(job, tmp_path / "parts", device)) == pytest.approx(
        comparable(whole), abs=1e-10
    )
    assert (more, sorted(files(tmp_path / "parts"))) == ([], ["result.json", "state.h5"])
    first, second = (tn.load(tmp_path / part / "state.h5") for part in ("whole", "parts"))
    assert (first.sector, first.log_scale) == (second.sector, pytest.approx(second.log_scale))
    for one, other in zip(first.nodes, second.nodes, strict=True):
        np.testing.assert_allclose(one.numpy(), other.numpy(), atol=1e-10)


@pytest.mark.parametrize("name", ["ctmrg", "tebd", "gradient"])
def test_a_run_goes_on_on_the_other_device(name, standin, stop_after, tmp_path, device):
    job, all_sweeps = EVERY_METHOD[name], stop_after(0)
    whole = tn.run(job, device="cpu")
    for where in (device, "cpu"):
        stop_after(len(all_sweeps) // 2 - 1)
        stopped(job, tmp_path, where)
    stop_after(0)
    result = tn.run(job, tmp_path, device)
    assert result["energy_per_site"] == pytest.approx(whole["energy_per_site"], abs=1e-6)


# The energy per site that the release which wrote each file reaches from it, and any error bar.
RELEASED = {
    "format-1-boundary-mps": (-0.7087678701039848, None),
    "format-1-ctmrg": (-0.9714640331424705, None),
    "format-1-dmrg": (-0.6231354473839671, None),
    "format-1-gradient": (0.0011411062741513585, 0.029473259075177057),
    "format-1-infinite-tebd": (-0.5752156562087078, None),
    "format-1-monte-carlo": (-0.5865599136657106, 0.02784928116609996),
    "format-1-periodic-dmrg": (-0.6926141586544103, None),
    "format-1-pess": (-0.39585341091086557, None),
    "format-1-simple-update": (-0.6483514247268924, None),
    "format-1-tebd": (0.11690378190085123, None),
    "format-1-thermal": (-0.1958490160599222, None),
}


@pytest.mark.parametrize("path", sorted(STORED.glob("checkpoint-*.zip")), ids=lambda p: p.stem)
def test_a_stored_checkpoint_resumes_to_the_result_of_its_release(path, tmp_path):
    stored = checkpoint.read_checkpoint(path).result
    shutil.copy(path, tmp_path / "checkpoint.zip")
    result = tn.run(stored["job"], tmp_path, "cpu")
    for before, after in zip(stored["steps"], result["steps"], strict=False):
        assert after["history"][: len(before["history"])] == before["history"]
    energy, error = RELEASED[path.stem.removeprefix("checkpoint-")]
    assert result["energy_per_site"] == pytest.approx(energy, abs=0.01 if error else 1e-8)


def test_ctrl_c_saves_and_stays_a_keyboard_interrupt(stop_after, tmp_path):
    handler = signal.getsignal(signal.SIGINT)
    stop_after(3, signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        tn.run(small_job(), tmp_path)
    assert signal.getsignal(signal.SIGINT) == handler
    assert json.loads((tmp_path / "progress.json").read_text())["steps"][0]["sweeps"] == 3
    assert tn.load(tmp_path / "state.h5").bond_dim == 2


@pytest.mark.parametrize("more", [UPDATE | {"bond_dim": 3}, UPDATE | {"tau": None, "dt": 0.1}])
def test_appended_steps_go_on_from_the_end(more, stop_after, tmp_path):
    longer = small_job(step=[UPDATE, MEASURE, more, MEASURE], state={"init": "neel"})
    whole = tn.run(longer)
    first = tn.run(small_job(state={"init": "neel"}), tmp_path)
    made = stop_after(0)
    result = tn.run(longer, tmp_path)
    assert (len(made), result["steps"][:2]) == (5, first["steps"])
    assert comparable(result) == pytest.approx(comparable(whole), abs=1e-10)


@pytest.mark.parametrize("path", ["out/state.h5", "out/../out/state.h5", "link.h5", "to/state.h5"])
def test_a_job_that_loads_its_own_state_resumes_and_keeps_its_start(
    path, stop_after, tmp_path, monkeypatch
):
    def job(load, *more):
        # The loaded D = 2 decides the update's, which the later state must not change.
        steps = [UPDATE, UPDATE | {"bond_dim": 3}, MEASURE, *more]
        return small_job(step=steps) | {"state": {"load": load}}

    monkeypatch.chdir(tmp_path)
    out = tmp_path / "out"
    tn.run(small_job(step=[MEASURE], state={"init": "random"}), out)
    (tmp_path / "link.h5").symlink_to("out/state.h5")
    (tmp_path / "to").symlink_to("out")
    start = shutil.copyfile(out / "state.h5", tmp_path / "elsewhere.h5")
    whole = tn.run(job(str(start), UPDATE, MEASURE))

    stop_after(7)
    with pytest.raises(SystemExit, match="75"):
        tn.run(job(path), out, overwrite=True)
    made = stop_after(0)
    assert tn.run(job(path), out) == tn.run(job(path), out)
    result = tn.run(job(path, UPDATE, MEASURE), out)
    assert len(made) == 3 + 5
    assert result["energy"] == pytest.approx(whole["energy"], abs=1e-10)
    assert (out / "state.start.h5").read_bytes() == start.read_bytes()

    tn.run(job("out/state.start.h5"), out, overwrite=True)
    assert (out / "state.start.h5").read_bytes() == start.read_bytes()
    last = (out / "state.h5").read_bytes()
    tn.run(job(path), out, overwrite=True)
    assert (out / "state.start.h5").read_bytes() == last
    tn.run(small_job(), out, overwrite=True)
    assert sorted(files(out)) == ["result.json", "state.h5"]


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("change", "keys"),
    [
        ({"state": {"seed": 1}, "model": {"name": "heisenberg"}}, r"model\.J, state\.seed"),
        ({"model": {"name": "ising", "h": 1}}, r"model\.name"),
        ({"step": [UPDATE | {"sweeps": 6}, MEASURE, MEASURE]}, r"step\[0\]\.sweeps"),
        ({"step": [UPDATE]}, r"step\[1\]"),
    ],
)
def test_any_other_change_is_refused_by_its_keys(change, keys, finished, stop_after, tmp_path):
    stop_after(2)
    stopped(small_job(), tmp_path)
    stop_after(0)
    if finished:
        tn.run(small_job(checkpoint={"interval": "1h"}), tmp_path)
    before = files(tmp_path)
    with pytest.raises(tn.JobError, match=rf"differs in {keys}\).*--overwrite"):
        tn.run(small_job(**change), tmp_path)
    assert files(tmp_path) == before
    result = tn.run(small_job(**change), tmp_path, overwrite=True)
    assert comparable(result) == comparable(tn.run(small_job(**change)))


def test_a_chi_that_was_chosen_for_the_memory_does_not_make_it_another_job(
    stop_after, tmp_path, monkeypatch
):
    job = small_job(step=[UPDATE, MEASURE | {"contraction": "boundary_mps"}])
    stop_after(6)
    stopped(job, tmp_path)
    stop_after(0)
    monkeypatch.setattr("tnsp_gpu.peps.measuring.default_chi", lambda _: 3)
    assert comparable(tn.run(job, tmp_path)) == comparable(tn.run(job))


@pytest.mark.parametrize("step", [{"method": "gradient"}, MEASURE | {"contraction": "monte_carlo"}])
def test_a_step_that_failed_and_left_nothing_may_be_changed(step, tmp_path):
    def job(*steps):
        return small_job(state={"bond_dim": 1}, step=[UPDATE, *steps])

    first = tn.run(job(), tmp_path)
    with pytest.raises(tn.SamplingError):
        tn.run(job(step | {"samples": 16}), tmp_path)
    assert json.loads((tmp_path / "result.json").read_text()) == first
    assert tn.run(job(MEASURE), tmp_path)["energy"] == pytest.approx(-7 * 1.5 / 4)


def test_no_damage_to_a_checkpoint_goes_unseen(stop_after, tmp_path):
    stop_after(2)
    stopped(small_job(), tmp_path)
    path, generator = tmp_path / "checkpoint.zip", np.random.default_rng(0)
    content, intact, noticed = path.read_bytes(), checkpoint.read_checkpoint(path), 0
    for place in [*generator.integers(len(content), size=100), *range(-160, 70)]:
        changed = bytearray(content)
        changed[place] ^= 1 << generator.integers(8)
        path.write_bytes(changed)
        try:
            found = checkpoint.read_checkpoint(path)
        except checkpoint.DamagedError:
            noticed += 1
            continue
        assert found.result == intact.result
        for one, other in zip(*(c.snapshot.tensors["stack"] for c in (found, intact)), strict=True):
            np.testing.assert_array_equal(one.numpy(), other.numpy())
    assert noticed > 100


@pytest.mark.parametrize("kept", [0, 100, -1])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(kept, stop_after, tmp_path, caplog):
    job, path = small_job(checkpoint=EVERY_SWEEP), tmp_path / "checkpoint.zip"
    stop_after(3)
    stopped(job, tmp_path)
    path.write_bytes(path.read_bytes()[:kept])
    made = stop_after(0)
    result = tn.run(job, tmp_path)
    assert len(made) == 3
    assert comparable(result) == comparable(tn.run(job))
    assert f"{path} is damaged" in caplog.text


def test_checkpoints_that_cannot_be_used_are_refused_and_kept(stop_after, tmp_path):
    stop_after(3)
    stopped(small_job(), tmp_path)
    with zipfile.ZipFile(tmp_path / "checkpoint.zip", "w") as archive:
        archive.writestr("header.json", '{"format": "tnsp-gpu checkpoint", "format_version": 2}')
    with pytest.raises(tn.JobError, match=r"checkpoint\.zip has format version 2.*upgrade"):
        tn.run(small_job(), tmp_path)
    for path in tmp_path.glob("*.zip"):
        path.write_text("notes")
    before = files(tmp_path)
    with pytest.raises(tn.JobError, match=r"previous\.zip is damaged.*--overwrite"):
        tn.run(small_job(), tmp_path)
    assert files(tmp_path) == before


def test_a_full_disk_leaves_the_last_checkpoint(stop_after, tmp_path, monkeypatch):
    def sync(_):
        if len(made) == 4:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    job, made = small_job(checkpoint=EVERY_SWEEP), stop_after(0)
    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match=r"checkpoint\.zip: No space left.*last checkpoint is intact"):
        tn.run(job, tmp_path)
    assert not list(tmp_path.glob(".*"))
    made = stop_after(0)
    tn.run(job, tmp_path)
    assert len(made) == 2


def test_a_long_history_is_thinned_alike_with_and_without_a_stop(monkeypatch):
    monkeypatch.setattr(records, "MOST_ROWS", 4)
    whole = resumed = records.History.of([])
    for _ in range(19):
        whole, resumed = whole.extended({}), records.History.of(resumed.rows()).extended({})
        assert whole.rows() == resumed.rows()
    assert [row["sweep"] for row in whole.rows()] == [8, 16, 19]


@pytest.mark.parametrize("interval", [0, -1, "soon", "5 days"])
def test_a_bad_interval_is_refused(interval):
    with pytest.raises(tn.JobError, match=r"checkpoint\.interval: .* is no length of time"):
        tn.run(small_job(checkpoint={"interval": interval}))
