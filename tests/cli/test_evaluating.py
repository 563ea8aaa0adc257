import json
from pathlib import Path

import numpy as np
import pytest
from support import config_flag, failure

from hdm_jax import cli

pytestmark = pytest.mark.filterwarnings("ignore:Only .* images are on one side")


def test_a_models_saved_samples_score_as_the_model_did(workdir, tiny_dinov2, capsys):
    shared = ["evaluate", f"--features={tiny_dinov2}", "--reference_num=8", "--metrics=frechet"]
    cli.main([*shared, f"--workdir={workdir}", "--num=8", "--save_images=8.npz", "--out=a.json"])
    cli.main([*shared, "--images=8.npz", "--reference=digits", "--out=b.json"])
    a, b = (json.loads(Path(name).read_text()) for name in ("a.json", "b.json"))
    assert a["scores"] == b["scores"]
    assert "Only 8 images" in a["warning"]
    assert "8 images against 8, dinov2-" in capsys.readouterr().out
    assert "already exists" in failure(*shared, "--images=8.npz", "--out=a.json")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("evaluate", "Give either --workdir"),
        ("evaluate --images=./missing", "Set --images=PATH"),
        ("evaluate --images=a.npz --reference=./missing", "Set --reference=PATH"),
        ("evaluate --images=a.npz --reference=a.npz --split=held_out", "with --held_out=COUNT"),
        ("evaluate --images=a.npz --reference=nan.npz", "NaN or infinite"),
        ("evaluate --images=a.npz --reference=shapes.npz", "sigma of shape (d, d)"),
        ("evaluate --images=a.npz --inception_weights=a.npz", "wrong checksum"),
        ("study ablaton --config=digits", "Did you mean 'ablation'?"),
        ("study K", "Give --config"),
        ("study K --config=digits --seeds=0", "seeds must be a whole number from 1"),
        ("study K --config=digits --config.heat.steps=1000", "The gain is too large"),
    ],
)
def test_bad_flags_give_one_message(flags, message):
    np.savez("a.npz", np.zeros((5, 8, 8, 3), np.uint8))
    np.savez("nan.npz", mu=np.full(2, np.nan), sigma=np.eye(2))
    np.savez("shapes.npz", mu=np.zeros(3), sigma=np.eye(2))
    assert message in failure(*flags.split())


def test_the_study_command_prints_its_table(tmp_path, monkeypatch, capsys):
    study = cli.studying.STUDIES["reconstruction"]
    monkeypatch.setitem(cli.studying.STUDIES, study.name, study._replace(cells=study.cells[:1]))
    cli.main(["study", study.name, config_flag(tmp_path), "--seeds=1", "--num=4"])
    assert "| HDM | 0.1 | 0." in capsys.readouterr().out
    assert Path("runs/tiny_studies/reconstruction/images.png").exists()
