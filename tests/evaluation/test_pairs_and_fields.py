"""The models here are untrained Wiener filters, which are exact for Gaussian data."""

import json
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
import xarray as xr
from PIL import Image
from support import tiny_config

import hdm_jax
from hdm_jax import InputError, cli, evaluate
from hdm_jax.evaluation import pairs
from hdm_jax.evaluation.features import FeatureNetwork
from hdm_jax.training.setup import prepare

RANDOM = np.random.default_rng(0)
DEVIATIONS = np.array([2, 1e-3])
FIELDS = np.float32([290, 0] + DEVIATIONS * RANDOM.normal(size=(400, 8, 8, 2)))
FIELDS[:, :2, :2] = np.nan
PHOTOS = RANDOM.integers(64, 192, (12, 8, 8, 3), np.uint8)
PIXELS = FeatureNetwork("pixels", "p", 192, np.float32, lambda _, x: x.reshape(len(x), -1), None)


class Zero(nn.Module):
    channels: int

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.Dense(self.channels, kernel_init=nn.initializers.zeros)(x)


def untrained(data, given=None, history=0, **settings):
    config, channels = tiny_config(), len(data) if isinstance(data, xr.Dataset) else data.shape[3]
    config.model.conditional, config.heat.K = False, 0.0
    config.data.update(channels=channels, standardise=data is not PHOTOS, flip=False)
    config.data.history = history
    config.diffusion.update(preconditioning="wiener", kappa=1)
    config.sample.update(sampler="spectral", steps=None)
    config.parts.update(data=data, given=given, network=Zero(channels))
    config.update(settings)
    spec, _ = prepare(config)
    return hdm_jax.Params(spec.init(jax.random.key(0)), spec)


def by_name(scores):
    return {score.metric: score.value for score in scores}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def field_model():
    return untrained(FIELDS)


def test_fields_are_compared_in_their_own_units_and_plotted():
    wider = np.float32(FIELDS * [1, 10] + [1, 0])
    scores = by_name(evaluate(wider, FIELDS, metrics="spectrum,histogram", save_plot="plot.png"))
    expected = {
        "Spectrum distance, channel 0": 0,
        "Spectrum distance, channel 1": 20,
        "Histogram distance, channel 0": 1 / 2,
        "Histogram distance, channel 1": 9 * np.sqrt(2 / np.pi),
    }
    assert scores == pytest.approx(expected, rel=0.02, abs=1e-3)
    with Image.open("plot.png") as plot:
        assert np.asarray(plot).std() > 10


def test_pictures_take_these_metrics_only_when_asked_and_open_no_network():
    scores = evaluate(PHOTOS + 51, PHOTOS, "no such network", "histogram")
    expected = 51 / PHOTOS.std(axis=(0, 1, 2))
    np.testing.assert_allclose([score.value for score in scores], expected)


def test_an_exact_model_of_fields_has_the_datas_spectra_and_histograms(field_model):
    scores = by_name(evaluate(field_model, FIELDS, num=400))
    assert len(scores) == 4
    for channel in range(2):
        assert scores[f"Spectrum distance, channel {channel}"] < 0.6
        assert scores[f"Histogram distance, channel {channel}"] < 0.08


def test_an_exact_downscaler_has_the_crps_and_the_spread_of_the_posterior(field_model):
    scores = by_name(evaluate(field_model, FIELDS, num=64, scale=2, members=4))
    for channel, deviation in enumerate(DEVIATIONS):
        # A block's mean leaves three quarters of the variance of white noise.
        posterior, name = np.sqrt(3 / 4) * deviation, f"channel {channel}"
        assert scores[f"CRPS, {name}"] == pytest.approx(posterior / np.sqrt(np.pi), rel=0.05)
        assert scores[f"RMSE, {name}"] == pytest.approx(posterior * np.sqrt(5 / 4), rel=0.05)
        assert scores[f"Spread over error, {name}"] == pytest.approx(1, abs=0.08)
        # One Gaussian estimate: its CRPS is its mean absolute error.
        error = scores[f"RMSE, {name}, bicubic"]
        assert posterior < error < deviation
        assert scores[f"CRPS, {name}, bicubic"] == pytest.approx(error * (2 / np.pi) ** 0.5, 0.03)


def test_bicubic_is_jaxs_and_wraps_on_a_periodic_axis():
    image = RANDOM.normal(size=(4, 6, 2))
    expected = jax.image.resize(image, (8, 12, 2), "cubic")
    np.testing.assert_allclose(pairs.bicubic(image, 2, (False, False)), expected, atol=1e-5)
    tiled = jax.image.resize(np.tile(image, (1, 3, 1)), (8, 36, 2), "cubic")
    np.testing.assert_allclose(pairs.bicubic(image, 2, (False, True)), tiled[:, 12:24], atol=1e-5)


def test_each_result_is_compared_with_its_own_true_image(monkeypatch):
    monkeypatch.setattr(pairs, "CHUNK_VALUES", 5 * PHOTOS[0].size)
    monkeypatch.setattr(pairs, "sample", lambda *_, given, **__: given + 8 / 255)
    darker = PHOTOS - 10
    model = untrained(PHOTOS, darker)
    expected = {
        "PSNR": 20 * np.log10(255 / 2),
        "PSNR, given image": 20 * np.log10(255 / 10),
        "Feature distance": 192 * 2**2,
        "Feature distance, given image": 192 * 10**2,
    }
    assert by_name(evaluate(model, PHOTOS, PIXELS, given=darker)) == pytest.approx(expected)
    with pytest.raises(InputError, match=r"needs the given images .* as given"):
        evaluate(model, PHOTOS, PIXELS)


def test_an_enlarger_is_scored_beside_bicubic_at_any_size():
    model = untrained(PHOTOS, degrade={"scale": 2})
    large = RANDOM.integers(64, 192, (3, 12, 16, 3), np.uint8)
    scores = by_name(evaluate(model, large, metrics="psnr", size=(12, 16), temperature=0))
    small = large.reshape(3, 6, 2, 8, 2, 3).mean(axis=(2, 4))
    errors = (np.round(jax.image.resize(small, large.shape, "cubic")) - large) ** 2
    expected = np.mean(10 * np.log10(255**2 / errors.mean(axis=(1, 2, 3))))
    assert scores["PSNR, bicubic"] == pytest.approx(expected, abs=0.01)
    assert scores["PSNR"] == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": "frechet"}, "frechet is for pictures"),
        ({"metrics": "crps"}, "crps needs .*scale=4"),
        ({"scale": 2, "members": 0}, "members must be"),
        ({"given": FIELDS}, "takes no given fields"),
        ({"save_images": "a.npz"}, "are for pictures"),
    ],
)
def test_what_does_not_apply_to_fields_is_refused(field_model, options, message):
    with pytest.raises(InputError, match=message):
        evaluate(field_model, FIELDS, **options)


def test_the_command_names_the_variables_and_saves_a_plot(field_model, monkeypatch, capsys):
    channels = zip(("sst", "a$^$"), np.moveaxis(FIELDS[:64], 3, 0), strict=True)
    data = xr.Dataset({name: (("time", "y", "x"), values) for name, values in channels})
    data.to_zarr("sea.zarr", zarr_format=2)
    monkeypatch.setattr(cli.evaluating, "given_model", lambda _: field_model)
    model = "evaluate --model=m --reference=sea.zarr --variables=sst,a$^$ --out=a.json"
    cli.main([*model.split(), "--scale=2", "--members=4"])
    printed = capsys.readouterr().out
    assert "CRPS, sst, bicubic" in printed and "Saved: spectra_000.png" in printed
    assert "Spread over error, a$^$" in printed
    assert len(json.loads(Path("a.json").read_text())["scores"]) == 18

    cli.main(["evaluate", "--images=sea.zarr", "--reference=sea.zarr", "--standardise"])
    assert "Saved: spectra_001.png" in capsys.readouterr().out


def test_a_frechet_distance_is_not_watched_on_fields(field_model):
    with pytest.raises(InputError, match=r"this model draws fields.*`evaluate`"):
        hdm_jax.watch_frechet(1, PIXELS)(1, {}, field_model)


def sea(count=16):
    coordinates = {"time": range(count), "lat": np.arange(8.0), "lon": np.arange(8.0)}
    sides, (sst, ssh) = tuple(coordinates), np.moveaxis(FIELDS[:count], 3, 0)
    variables = {"sst": (sides, sst, {"units": "K"}), "ssh": (sides, ssh, {"units": "m"})}
    return xr.Dataset(variables, coordinates)


def halved(fields):
    return fields.coarsen(lat=2, lon=2).mean(keep_attrs=True)


def stored_otherwise(fields):
    celsius = (fields.sst - 273.15).assign_attrs(units="degC")
    return fields.assign(sst=celsius)[["ssh", "sst"]].sortby("lat", ascending=False)


@pytest.fixture(scope="module")
def downscaler():
    return untrained(sea(), halved(sea()))


def test_the_same_fields_stored_otherwise_are_at_no_distance():
    scores = by_name(evaluate(sea(), stored_otherwise(sea())))
    assert len(scores) == 4 and max(scores.values()) < 1e-3


def test_a_reference_and_its_given_fields_are_aligned_with_the_model(downscaler):
    def scores(fields):
        return by_name(evaluate(downscaler, fields, given=halved(fields), members=2))

    assert scores(stored_otherwise(sea())) == pytest.approx(scores(sea()), rel=1e-2)


def test_a_reference_on_another_grid_is_refused_and_never_resized(downscaler):
    for other in (halved(sea()), sea().assign_coords(lon=sea().lon + 40)):
        with pytest.raises(InputError, match="grid of the reference"):
            evaluate(sea(), other)
        with pytest.raises(InputError, match="grid of the reference"):
            evaluate(downscaler, other, given=halved(other))


def test_sample_gives_a_downscaled_field_its_inputs_place_and_dates(downscaler, monkeypatch):
    fine = sea(2).assign_coords(time=[70, 71])
    halved(fine).to_netcdf("coarse.nc")
    monkeypatch.setattr(cli.drawing, "given_model", lambda _: downscaler)
    cli.main(["sample", "--given=coarse.nc", "--num=3", "--out=out"])
    drawn = xr.load_dataset("out/samples.nc")
    assert dict(drawn.sst.sizes) == {"time": 2, "member": 3, "lat": 8, "lon": 8}
    for name in ("time", "lat", "lon"):
        np.testing.assert_allclose(drawn[name], fine[name])


def test_a_forecaster_is_scored_by_lead_time_on_fields_that_it_has_not_seen():
    forecaster, later = untrained(sea(60), history=1), sea(68).isel(time=slice(60, None))
    scores = by_name(evaluate(forecaster, later, num=4, members=2))
    # The fields are white in time, so yesterday's has twice the variance of the mean's error.
    assert scores["RMSE at 1, sst, persistence"] == pytest.approx(2**0.5 * DEVIATIONS[0], rel=0.15)
    with pytest.raises(InputError, match="No fields were held out"):
        evaluate(forecaster)
    with pytest.raises(InputError, match="with the units of the training data"):
        evaluate(forecaster, stored_otherwise(later))
