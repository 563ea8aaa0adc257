import csv
import json
import re
import shutil

import jax
import numpy as np
import pytest
from support import tiny_config

from hdm_jax import InputError, feature_network, run_study
from hdm_jax.config import flatten, resolve
from hdm_jax.evaluation.studies import STUDIES, Cell, Study, measuring, running, runs
from hdm_jax.evaluation.studies.tables import own_heat
from hdm_jax.model.building import build_spec

pytestmark = pytest.mark.filterwarnings("ignore:Only .* images are on one side")

CELLS = [
    Cell("=random", 2, {"random_basis": True}, steps=2),
    Cell("kept", 0, {"random_basis": True}, strength=0),
]
STUDY = Study("mine", "x", CELLS)


def study_config(**train):
    config = tiny_config(**{"steps": 2, **train})
    config.data.update(subset=40, held_out=12)
    return config


def table(folder):
    with (folder / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_study_reports_each_seed_skips_what_is_done_and_resumes(
    tiny_dinov2, tmp_path, monkeypatch
):
    def run(config=None, workdir=tmp_path / "first"):
        return run_study(
            STUDY, config or study_config(), workdir, seeds=2, features=tiny_dinov2, num=8
        )

    folder = run()
    rows = table(folder)
    distances = [row for row in rows if row["metric"] == "Fréchet distance"]
    assert [(row["series"], row["seed"]) for row in distances] == [
        ("'=random", "0"),
        ("'=random", "1"),
        ("Real images", ""),
    ]
    assert {(row["count"], row["reference_count"]) for row in distances} == {("8", "12")}
    assert [row["value"] for row in rows if row["series"] == "kept"] == ["0.0", "0.0"]
    values = [float(row["value"]) for row in distances[:2]]
    assert values[0] != values[1]
    mean, spread = re.findall(r"(\S+) ± (\S+)", (folder / "table.md").read_text("utf-8"))[0]
    assert mean == f"{np.mean(values):.4g}"
    assert float(spread) == float(f"{np.std(values, ddof=1):.2g}")
    assert {"plot.png", "images.png"} < {path.name for path in folder.iterdir()}

    trained, train = [], running.train
    monkeypatch.setattr(
        running, "train", lambda c, to, **parts: trained.append(c.seed) or train(c, to, **parts)
    )
    moved = shutil.copytree(tmp_path / "first", tmp_path / "moved")
    shutil.rmtree(next(moved.glob("arms/*/seed1/scores")))
    assert table(run(workdir=moved)) == rows
    assert trained == [1]

    for change, message in [({"learning_rate": 0.1}, "learning_rate"), ({"steps": 1}, "reached 2")]:
        with pytest.raises(InputError, match=message):
            run(study_config(**change))
    assert json.loads((tmp_path / "first" / runs.BASE).read_text())["train"]["steps"] == 2

    resampled, warned = study_config(), []
    resampled.sample.sampler = "ddim"
    monkeypatch.setattr(runs.logger, "warning", warned.append)
    assert "sample.sampler=ddim" in (run(resampled) / "table.md").read_text("utf-8")
    assert "now 'ddim'" in warned[0]
    trained.clear()
    assert (table(run()), trained) == (rows, [])


@pytest.mark.filterwarnings("ignore:Expect poor samples")
def test_shipped_runs_differ_only_in_heat_and_share_a_folder_only_if_equal(tmp_path):
    base, by_folder = resolve(tiny_config()), {}
    for cell in (cell for study in STUDIES.values() for cell in study.cells):
        run = runs.run_config(base, cell, base.seed)
        changed = [name for name, value in flatten(run).items() if value != flatten(base)[name]]
        assert all(name.startswith("heat.") for name in changed)
        assert by_folder.setdefault(runs.run_folder(tmp_path, run), run) == run
        assert build_spec(run).process.gain < 30
    assert sum(build_spec(run).process.gain == 1 for run in by_folder.values()) == 1


def test_a_cell_that_cannot_run_stops_the_study_before_it_starts(tmp_path):
    config = study_config()
    config.diffusion.num_steps = 20
    with pytest.raises(InputError, match="HDM at Sampling steps 50: steps must be"):
        run_study("ablation", config, tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_costly_cells_have_one_seed_and_need_a_model_with_as_many_steps(tmp_path):
    cells = [Cell("HDM", n, {}, n, strength=1, costly=n > 2) for n in (2, 3, 1001)]
    folder = run_study(Study("mine", "x", cells), study_config(), tmp_path, seeds=2, num=8)
    assert [(row["x"], row["seed"]) for row in table(folder)] == [
        ("2", "0"),
        ("3", "0"),
        ("2", "1"),
    ]
    assert "have one seed" in (folder / "table.md").read_text("utf-8")
    assert {cell.steps for cell in STUDIES["ablation"].cells if cell.costly} == {200, 1000}


def test_matched_noise_starts_heat_earlier_and_is_scored_apart(tmp_path, monkeypatch):
    strengths = []
    monkeypatch.setattr(
        measuring, "reconstruct", lambda p, k, images, s, steps: strengths.append(s) or images
    )
    heat, ddpm = (cell for cell in STUDIES["reconstruction"].cells if cell.x == 0.5)
    cells = [heat._replace(series="Unmatched", match_noise=False), heat, ddpm]
    run_study(Study("mine", "x", cells), study_config(), tmp_path, seeds=1, num=8)
    unmatched, matched, plain = strengths
    assert matched < unmatched == plain == 0.5


def test_a_study_does_not_write_among_other_files(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="holds files, and no study"):
        run_study("reconstruction", study_config(), tmp_path)


def test_new_heat_and_seeds_compile_nothing(tiny_dinov2, tmp_path, caplog):
    def compiled(heat, seeds):
        cells = [Cell("drawn", 1, heat, steps=2), Cell("kept", 1, heat, steps=2, strength=0.5)]
        caplog.clear()
        with jax.log_compiles():
            options = {"seeds": seeds, "features": features, "num": 8}
            run_study(Study("mine", "x", cells), config, tmp_path, **options)
        return [record.message[:60] for record in caplog.records if "Compiling" in record.message]

    features = feature_network(tiny_dinov2)
    config = study_config(validate_every=2, validation_images=8, learning_rate=0.0123)
    assert compiled({"K": 0.05}, seeds=1)
    assert compiled({"K": 0.0}, seeds=1) == []
    assert compiled({"steps": -1.5, "theta": 1.0, "boundary": "dirichlet"}, seeds=2) == []


def test_a_table_says_what_sets_each_series_apart():
    cells = [Cell("Implicit", K, {"theta": 0.0, "K": K}) for K in (0.04, 0.12)]
    cells += [Cell("HDM", 0, {}), Cell("DDPM", 0, {"K": 0.0})]
    assert (
        own_heat(Study("mine", "K", cells)) == "Implicit has heat.theta=0.0. DDPM has heat.K=0.0."
    )


def test_a_studys_name_cannot_lead_out_of_its_work_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(measuring, "reconstruct", lambda _, __, images, *___, steps: images)
    cells = [Cell(r"$\foo$", "_x", {}, strength=0.5)]
    folder = run_study(Study("../x", "$", cells), study_config(), tmp_path / "in", seeds=1, num=8)
    assert folder.parent == tmp_path / "in" and (folder / "plot.png").exists()
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


@pytest.mark.parametrize(
    ("heat", "name"),
    [
        ({"K": 0.05, "max_gain": 2}, "K0.05_theta0.5_T1.0_neumann_gain2.0"),  # as in release 0.2
        ({"steps": 0, "boundary": "dirichlet"}, "ddpm"),
        ({"K": (0.05, 0), "boundary": "periodic"}, "K0.05x0.0_theta0.5_T1.0_periodic"),
        ({"K": 0, "boundary": ("neumann", "periodic")}, "ddpm_neumannxperiodic"),
    ],
)
def test_a_runs_folder_is_named_after_its_heat(tmp_path, heat, name):
    config = runs.run_config(resolve(tiny_config()), Cell("", 0, heat), 3)
    assert runs.run_folder(tmp_path, config) == tmp_path / "arms" / name / "seed3"
