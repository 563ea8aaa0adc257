"""Files frozen at each format version. Never regenerate them: add a folder for a new version."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from stored_fields import lagged_config
from support import flat, rows

from hdm_jax import InputError, load, load_config, open_dataset, sample, train
from hdm_jax.checkpoints import FORMAT_VERSION

FROZEN = Path(__file__).parent / "frozen"


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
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
    last_stage = params.weights.get("doubler", params.weights)
    np.testing.assert_allclose(flat(last_stage["output"]), expected["next_output"], atol=1e-5)


def test_a_stored_model_of_given_images_draws_the_same_images():
    params, expected = (
        load(FROZEN / "version_3" / "given.npz"),
        np.load(FROZEN / "version_3" / "expected.npz"),
    )
    images = sample(params, jax.random.key(0), given=expected["given"])
    np.testing.assert_allclose(images, expected["from_given"], atol=1e-3)


@pytest.fixture
def stored_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(FROZEN / "version_3" / "fields", tmp_path / "run")


def test_the_same_config_resumes_a_stored_run_of_fields_on_the_same_parts(stored_fields):
    expected = np.load(stored_fields / "expected.npz")
    data = train(lagged_config(3), stored_fields).config.data
    assert rows(stored_fields)[-1]["loss"] == pytest.approx(expected["next_loss"], rel=1e-4)
    fields = {name: data[name] for name in ("standardise", "held_out", "hold_out", "match")}
    held_out = open_dataset(data.source, (4, 4, 1), part="held_out", **fields)
    np.testing.assert_array_equal([field for field, _ in held_out], expected["held_out"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda days: days.isel(time=slice(1, None)), "were 36 to train on, and there are now 35"),
        (lambda days: days.assign(sst=days.sst.assign_attrs(units="degC")), "other units"),
    ],
)
def test_a_stored_run_without_a_fingerprint_still_notices_other_data(
    stored_fields, change, message
):
    config = lagged_config(3)
    for name in ("now.nc", "before.nc"):
        change(xr.load_dataset(name)).to_netcdf(name)
    with pytest.raises(InputError, match=message):
        train(config, stored_fields)
