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
        ("evaluate", "Give either --model"),
        ("evaluate --images=./missing", "Set --images=PATH"),
        ("evaluate --images=a.npz --reference=./missing", "Set --reference=PATH"),
        ("evaluate --images=a.npz --reference=a.npz --split=held_out", "with --held_out=COUNT"),
        ("evaluate --images=a.npz --reference=nan.npz", "NaN or infinite"),
        ("evaluate --images=a.npz --reference=shapes.npz", "sigma of shape (d, d)"),
        ("evaluate --images=a.npz --inception_weights=a.npz", "wrong checksum"),
        ("evaluate --images=floats.npz", "as in --image_range 0 255."),
        ("evaluate --images=a.npz --reference=floats.npz", "as in --value_range 0 255."),
        ("evaluate --images=a.npz --reference=a.npz --split=held-out", "Did you mean 'held_out'?"),
        ("evaluate --images=a.npz --out=a.npz/b/c.json", "a.npz is not a writable folder"),
        ("evaluate --images=a.npz --out=b --save_plot=b", "--save_plot=b already exists, or is in"),
        ("study K --config=digits --split=test", "--split is 'test'"),
        ("study ablaton --config=digits", "Did you mean 'ablation'?"),
        ("study K", "Give --config"),
        ("study K --config=digits --seeds=0", "seeds must be a whole number from 1"),
        ("study K --config=digits --config.heat.steps=1000", "The gain is too large"),
    ],
)
def test_bad_flags_give_one_message(flags, message):
    np.savez("a.npz", np.zeros((5, 8, 8, 3), np.uint8))
    np.savez("floats.npz", np.linspace(0, 255, 960).reshape(5, 8, 8, 3))
    np.savez("nan.npz", mu=np.full(2, np.nan), sigma=np.eye(2))
    np.savez("shapes.npz", mu=np.zeros(3), sigma=np.eye(2))
    assert message in failure(*flags.split())


def test_given_images_take_a_range_and_a_size_but_no_sampler(tiny_dinov2, capsys):
    images = np.random.default_rng(0).integers(256, size=(3, 8, 6, 3), dtype=np.uint8)
    np.savez("floats.npz", images.astype(np.float32))
    given = "evaluate --images=floats.npz --image_range 0 255 --image_size=8x6"
    cli.main([*given.split(), f"--features={tiny_dinov2}", "--save_images=bytes.npz"])
    with np.load("bytes.npz") as saved:
        np.testing.assert_array_equal(saved["arr_0"], images)
    assert capsys.readouterr().out == "Saved: bytes.npz\n"
    for flag in ("--steps", "--guide_step"):
        assert f"Leave out {flag}: only a model" in failure(*given.split(), f"{flag}=5")


def test_a_misspelt_flag_gets_a_suggestion(capsys):
    assert failure("evaluate", "--refrence=photos") == 2
    assert "Did you mean '--reference'?" in capsys.readouterr().err


def test_the_study_command_prints_its_table(tmp_path, monkeypatch, capsys):
    study = cli.studying.STUDIES["reconstruction"]
    monkeypatch.setitem(cli.studying.STUDIES, study.name, study._replace(cells=study.cells[:1]))
    cli.main(["study", study.name, config_flag(tmp_path), "--seeds=1", "--num=4"])
    assert "| HDM | 0.1 | 0." in capsys.readouterr().out
    assert Path("runs/tiny_studies/reconstruction/images.png").exists()
