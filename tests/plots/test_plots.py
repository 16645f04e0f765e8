"""The pictures are checked by the numbers in their axes. Few are rendered, since that is slow."""

import json
import math

import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.quiver import Quiver
from support.jobs import small_job

import tnsp_gpu as tn
from tnsp_gpu.cli import main
from tnsp_gpu.physics.cells import CELLS
from tnsp_gpu.plots import series
from tnsp_gpu.plots.drawing import figure_of, pictures_of
from tnsp_gpu.plots.runs import read_run
from tnsp_gpu.plots.spins import coordinates


def spins(x, y, z):
    return {"Sx": x, "Sy": y, "Sz": z}


def update(bond_dim, **entry):
    return {"method": "simple_update", "bond_dim": bond_dim, "history": [entry] if entry else []}


def measured(energy, **keys):
    return {"method": "measure", "energy_per_site": energy, **keys}


@pytest.fixture
def store(tmp_path):
    def store(*steps, name="a.out/result.json", **tables):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        job = small_job(**{"lattice": {"size": [1, 2]}} | tables)
        path.write_text(json.dumps({"job": job, "steps": steps}))
        return path.parent

    return store


def axes_of(name, *folders):
    runs = [read_run(folder) for folder in folders]
    pictures = pictures_of(runs[0]) if len(runs) == 1 else series.pictures(runs)
    return figure_of([picture for picture in pictures if picture.name == name], "").axes


def curves(axes):
    return {line.get_label(): line.get_xydata().T.tolist() for line in axes.lines}


@pytest.mark.parametrize("kind", CELLS)
def test_sites_are_at_distance_1_exactly_if_they_are_bonded(kind):
    lattice = tn.Lattice(kind, [3, 4][: CELLS[kind].axes])
    points = coordinates(lattice)
    near = np.argwhere(np.triu(abs(points[:, None] - points) < 1.01, 1))
    assert sorted(map(tuple, near)) == sorted(tuple(sorted(b.sites)) for b in lattice.bonds)
    assert np.allclose(abs(points[near[:, 0]] - points[near[:, 1]]), 1)


def test_arrows_show_the_two_largest_components_over_repeated_cells(store):
    step = measured(-1, observables=spins([0.3, -0.1], [0.4, 0.2], [0.05, 0]))
    axes, bar = axes_of("spins", store(step, lattice={"size": [1, 2], "boundary": "infinite"}))
    (arrows,) = (item for item in axes.collections if isinstance(item, Quiver))
    expected = np.where(arrows.X % 2, -0.1 + 0.2j, 0.3 + 0.4j)
    assert len(expected) == 36
    assert np.allclose((arrows.U + 1j * arrows.V) / arrows.U[0], expected / 0.3)
    assert "longest arrow 0.5;" in axes.get_xlabel()
    assert "S^z" in bar.get_ylabel()


def test_rounding_is_not_enlarged_into_an_order(store):
    step = measured(-1, observables=spins([0, 0], [0, 0], [1e-12, -1e-12]))
    (axes,) = axes_of("spins", store(step))
    assert not any(isinstance(item, Quiver) for item in axes.collections)


def test_thinned_histories_keep_their_sweep_numbers(store):
    first = update(2) | {"history": [{"sweep": n, "tau": 0.1, "change": 1 / n} for n in (1, 4, 8)]}
    entries = [{"sweep": n, "energy_per_site": -n, "energy_error": 0.1} for n in (1, 5)]
    energy, change = axes_of(
        "convergence", store(first, {"method": "gradient", "history": entries})
    )
    assert curves(change) == {"change in a sweep": [[1, 4, 8], [1, 0.25, 0.125]]}
    assert list(curves(energy).values()) == [[[9, 13], [-1, -5]]]


def test_time_runs_on_from_step_to_step(store):
    def at(value):
        return {"observables": spins([0, 0], [0, 0], [value, -value])}

    tebd = {"method": "tebd", "history": [{"dt": 0.25, "time": 0.25} | at(0.3)]} | at(0.3)
    steps = [measured(-1, **at(0.1)), update(2, tau=0.1, time=9), measured(-1, **at(0.5))]
    steps += [update(2, dt=0.5, time=1), measured(-1, **at(0.4)), tebd]
    axes = axes_of("time_series", store(*steps))[0]
    assert axes.lines[0].get_xydata().T.tolist() == [[0, 1, 1.25], [0.5, 0.4, 0.3]]


def test_connected_correlations_leave_out_the_moments(store):
    line = {"origin": 1, "sites": [0], "distance": [1], "SxSx": [0], "SySy": [0], "SzSz": [-0.2]}
    step = measured(-1, observables=spins([0, 0], [0, 0], [0.4, -0.3]), correlations=line)
    raw, connected = axes_of("correlations", store(step))
    assert curves(raw)["$a = z$"] == [[1], [-0.2]]
    assert connected.lines[0].get_ydata() == pytest.approx([0.08])


def test_only_runs_of_one_model_share_a_curve(store):
    def run(bond_dim, coupling, **keys):
        history = [{"chi": chi, "energy_per_site": 1 / chi - bond_dim} for chi in (8, 4)]
        steps = update(bond_dim), measured(-bond_dim, history=history, **keys)
        model = {"name": "heisenberg", "J2": coupling}
        return store(*steps, name=f"{bond_dim}-{coupling}/result.json", model=model)

    folders = run(4, 0.0), run(2, 0.5), run(2, 0), run(5, 0.0, estimate=True)
    assert curves(axes_of("energy_vs_D", *folders)[0]) == {
        "J2 = 0": [[0.5, 0.25], [-2, -4]],
        "J2 = 0.5": [[0.5], [-2]],
        "J2 = 0, estimate": [[0.2], [-5]],
    }
    by_chi = curves(axes_of("energy_vs_chi", *folders)[0])
    assert by_chi["J2 = 0, D = 4"] == [[0.25, 0.125], [-3.75, -3.875]]


def test_the_stages_of_dmrg_are_a_series(store):
    history = [{"bond_dim": d, "energy_per_site": e} for d, e in [(2, -1), (2, -2), (4, -3)]]
    (axes,) = axes_of("energy_vs_D", store({"method": "dmrg", "history": history}))
    assert list(curves(axes).values()) == [[[0.5, 0.25], [-2, -3]]]


@pytest.mark.parametrize(
    ("step", "names"),
    [
        ({"method": "dmrg", "bond_dim": [2, 4]}, "convergence spectra energy_vs_D"),
        ({"method": "tebd", "dt": 0.1, "sweeps": 12}, "convergence time_series spectra"),
        ({"method": "thermal", "beta": 0.5}, "convergence thermal spectra"),
        ({"method": "gradient", "sweeps": 2, "samples": 32}, "convergence"),
    ],
    ids=lambda value: value["method"] if isinstance(value, dict) else "",
)
def test_each_method_gives_its_pictures(step, names, tmp_path, device):
    lattice = {"size": [2, 2]} if step["method"] == "gradient" else {"kind": "chain", "size": 9}
    tn.run(small_job(lattice=lattice, step=[step]), tmp_path, device)
    pictures = pictures_of(read_run(tmp_path))
    assert [picture.name for picture in pictures] == ["spins", *names.split()]
    assert all(axes.has_data() for axes in figure_of(pictures, "").axes)


def test_a_real_run_is_drawn_without_a_screen(tmp_path, device, capsys, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "TkAgg")
    folder = tmp_path / "Néel $1$.out"
    tn.run(small_job(), folder, device)
    assert main(["plot", str(folder)]) == 0
    paths = [folder / f"{name}.png" for name in ("spins", "convergence", "spectra", "overview")]
    assert capsys.readouterr().out.splitlines() == list(map(str, paths))
    assert all(imread(path).std() > 0.05 for path in paths)
    state = tn.load(folder / "state.h5")
    for line, weight in zip(axes_of("spectra", folder)[0].lines, state.weights, strict=True):
        assert np.allclose(line.get_ydata(), weight.numpy() / weight.max())


def test_runs_in_progress_are_compared_and_waiting_ones_skipped(store, tmp_path, capsys, caplog):
    store(update(9), measured(-9))
    going = store(update(2), measured(-1), measured(None), name="a.out/progress.json")
    (going / "state.h5").write_text("damaged")
    other = store(update(4), measured(-2), name="b.out/result.json")
    assert list(curves(axes_of("energy_vs_D", going, other)[0]).values()) == [
        [[0.5, 0.25], [-1, -2]]
    ]
    (waiting := tmp_path / "c.out").mkdir()
    options = ["--out", str(tmp_path / "new"), "--format", "SVG"]
    assert main(["plot", *map(str, (going, other, waiting)), *options]) == 0
    assert capsys.readouterr().out == f"{tmp_path / 'new' / 'energy_vs_D.svg'}\n"
    assert "state.h5 is damaged" in caplog.text
    assert "c.out holds no result.json" in caplog.text


def test_pictures_in_one_folder_carry_their_runs_name(store, tmp_path):
    folders = [store(update(2, change=0.1), name=f"{name}/result.json") for name in ("a", "a.out")]
    assert main(["plot", *map(str, folders), "--out", str(tmp_path), "--format", "svg"]) == 0
    assert {path.stem for path in tmp_path.glob("*.svg")} == {"a-1-convergence", "a-2-convergence"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_result_may_be_saved_from_the_shell_and_hold_nan(store, tmp_path, encoding):
    text = (store(measured(math.nan), measured(-1)) / "result.json").read_text()
    (tmp_path / "saved.json").write_text(text, encoding=encoding)
    stages = read_run(tmp_path / "saved.json").stages
    assert [stage.step.energy_per_site for stage in stages] == [None, -1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"job": {"latt', "Unterminated"),
        ("[" * 100_000, "recursion"),
        ('{"steps": []}', "missing required field `job`"),
        (measured("low"), "energy_per_site"),
        (measured(-1, observables=spins([0], [0], [0])), "not those of 2 sites"),
        (update(-2), "bond_dim"),
    ],
    ids=range(6),
)
def test_a_damaged_result_is_named(content, message, store, capsys):
    folder = store(content)
    if isinstance(content, str):
        (folder / "result.json").write_text(content)
    assert main(["plot", str(folder)]) == 2
    printed = capsys.readouterr().err
    assert "result.json is damaged" in printed
    assert message in printed


def test_other_bad_input(store, tmp_path, capsys):
    (tmp_path / "a.toml").touch()
    for arguments, message in [
        ([tmp_path / "absent"], "there is no folder"),
        ([tmp_path], "holds no result.json"),
        ([tmp_path / "a.toml"], "a.out"),
        ([store(), "--out", tmp_path / "a.toml"], "cannot write to the folder"),
    ]:
        assert main(["plot", *map(str, arguments)]) == 2
        assert message in capsys.readouterr().err
