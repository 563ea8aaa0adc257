"""Files frozen at each format version. Never regenerate them: add a folder for a new version."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from support import flat, rows

from hdm_jax import load, load_config, sample, train
from hdm_jax.checkpoints import FORMAT_VERSION

FROZEN = Path(__file__).parent / "frozen"


@pytest.fixture(params=range(1, FORMAT_VERSION))
def frozen(request, tmp_path):
    return shutil.copytree(FROZEN / f"version_{request.param}", tmp_path / "run")


@pytest.mark.parametrize("name", [".", "exported.npz"])
def test_stored_models_draw_the_same_images(frozen, name):
    params = load(frozen / name)
    assert params.class_names == tuple("0123456789")
    images = sample(params, jax.random.key(0), labels=[3, 7])
    np.testing.assert_allclose(images, np.load(frozen / "expected.npz")["images"], atol=1e-3)


def test_a_stored_run_continues_as_it_would_have(frozen):
    config, expected = load_config(frozen / "config.json"), np.load(frozen / "expected.npz")
    config.train.steps += 2
    params = train(config, frozen)
    assert rows(frozen)[-1]["loss"] == pytest.approx(expected["next_loss"], rel=1e-4)
    np.testing.assert_allclose(flat(params.weights["output"]), expected["next_output"], atol=1e-5)


def test_a_stored_model_of_given_images_draws_the_same_images():
    params, expected = (
        load(FROZEN / "version_3" / "given.npz"),
        np.load(FROZEN / "version_3" / "expected.npz"),
    )
    images = sample(params, jax.random.key(0), given=expected["given"])
    np.testing.assert_allclose(images, expected["from_given"], atol=1e-3)
