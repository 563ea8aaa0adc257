"""What `evaluate` calls held-out was never trained on."""

import numpy as np
import pytest
from support import Pixelwise, tiny_config

import hdm_jax
from hdm_jax import InputError, evaluate
from hdm_jax.evaluation import picture_scoring

IMAGES = np.random.default_rng(0).integers(256, size=(30, 8, 8, 1), dtype=np.uint8)
QUICK = {"metrics": "histogram", "num": 4}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, config = tmp_path_factory.mktemp("held_out"), tiny_config(steps=2, batch_size=4)
    np.save(folder / "data.npy", IMAGES[:24])
    config.model.conditional = False
    config.data.update(source=str(folder / "data.npy"), held_out=6)
    return folder / "data.npy", hdm_jax.train(config, folder / "run", network=Pixelwise())


def test_a_source_may_move_but_not_change(run, tmp_path):
    source, params = run
    scores = evaluate(params, split="held_out", **QUICK)
    assert scores[0].reference_count == 6
    np.save(moved := tmp_path / "moved.npy", IMAGES[:24])
    assert evaluate(params, moved, split="held_out", **QUICK) == scores
    np.save(grown := tmp_path / "grown.npy", IMAGES)
    np.save(reversed_ := tmp_path / "reversed.npy", IMAGES[23::-1])
    for changed in (grown, reversed_):
        with pytest.raises(InputError, match="may have trained on what is now held out"):
            evaluate(params, changed, split="held_out", **QUICK)
    with pytest.raises(InputError, match="subset_seed: training chose what is held out"):
        evaluate(params, source, split="held_out", data={"subset_seed": 1}, **QUICK)


def test_the_likelihood_is_that_of_the_held_out_images(run, monkeypatch):
    source, params = run
    monkeypatch.setattr(picture_scoring, "bits_per_dim", lambda _, __, x, **___: x.mean((1, 2, 3)))
    (score,) = evaluate(params, metrics="elbo")
    held_out = hdm_jax.open_dataset(source, (8, 8, 1), held_out=6, part="held_out")
    assert score.count == 6
    assert score.value == pytest.approx(np.mean([image for image, _ in held_out]))


@pytest.mark.parametrize(
    "options", [{"scale": 2}, {"split": "held_out"}, {"split": "held_out", "data": {"held_out": 5}}]
)
def test_a_model_that_held_nothing_out_is_not_scored_as_if_it_had(trained, options):
    with pytest.raises(InputError, match=r"No images were held out.* split='train'"):
        evaluate(trained[1], **QUICK, **options)
