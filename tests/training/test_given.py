"""Training with given images, in the data's own units, and with the user's own mathematics."""

import io
import runpy

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from oracles import Paper
from PIL import Image
from sklearn.datasets import load_sample_image
from support import LABELLED, ROOT, Pixelwise, flat, random_params, tiny_config

import hdm_jax
from hdm_jax import InputError, cli, load, restore, sample, train
from hdm_jax.diffusion.losses import image_error, only_where
from hdm_jax.evaluation.pairs import bicubic, block_means
from hdm_jax.model.images import input_images
from hdm_jax.training.examples import fixed_examples
from hdm_jax.training.jpeg import jpeg, random_jpeg
from hdm_jax.training.setup import prepare

KEY = jax.random.key(0)
FlowMatching = runpy.run_path(ROOT / "examples" / "flow_matching.py")["FlowMatching"]


class Predictor(nn.Module):
    """Returns one channel, whatever it is given."""

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.Dense(1, kernel_init=nn.initializers.zeros)(x)


def round_trip(params, tmp_path, **parts):
    hdm_jax.export(params, tmp_path / "model.npz")
    opened = load(tmp_path / "model.npz", **parts)
    assert opened.spec == params.spec
    return opened


def test_the_simulated_jpeg_makes_the_errors_that_pillows_does():
    photo = load_sample_image("china.jpg")[100:228:2, 100:228:2]
    Image.fromarray(photo).save(file := io.BytesIO(), "JPEG", quality=70)
    image, expected = (np.float32(x) / 127.5 - 1 for x in (photo, Image.open(file)))
    assert np.std(jax.jit(jpeg)(image, 70) - expected) < 0.25 * np.std(image - expected)
    shifted = jax.jit(random_jpeg)(KEY, image[:21, :30], 1.0)
    assert 0 < np.std(shifted - image[:21, :30]) < 0.5 * np.std(np.diff(image[:21, :30], axis=0))


def test_missing_cells_add_nothing_to_the_loss():
    paper, random = Paper((4, 6)), np.random.default_rng(0)
    noise, noise_hat = random.normal(size=(2, 1, 4, 6, 1))
    known, n = random.random(noise.shape) < 0.6, jnp.array([300])
    error = (paper.power(-1000) @ np.ravel(noise_hat - noise))[known.ravel()]
    found = image_error(paper.process, n, noise, only_where(known, paper.process, noise, noise_hat))
    np.testing.assert_allclose(found, (1 / paper.alpha_bar[300] - 1) * np.mean(error**2), rtol=1e-4)


def test_flow_matchings_velocity_gives_the_noise_and_missing_it_gives_the_loss():
    paper, n = Paper((4, 6), T=0), jnp.array([300])
    u0, e = np.random.default_rng(0).normal(size=(2, 1, 4, 6, 1))
    u_n = paper.diffuse(u0, 300, e)
    exact, missed = (
        FlowMatching().denoise(paper.process, lambda _, by=by: e - u0 + by, u_n, n)
        for by in (0, 0.5)
    )
    np.testing.assert_allclose(exact, e, atol=1e-5)
    np.testing.assert_allclose(FlowMatching().loss(paper.process, n, e, missed), 0.25, rtol=1e-4)


def test_an_own_operator_is_stored_and_an_own_preconditioning_is_asked_for(tmp_path):
    A = hdm_jax.random_operator(hdm_jax.heat_operator((8, 8), 0.05), 3)
    parts = {"network": Pixelwise(), "preconditioning": FlowMatching()}
    params = train(tiny_config(steps=1, batch_size=1), tmp_path, LABELLED, operator=A, **parts)
    H = round_trip(params, tmp_path, **parts).process.H
    np.testing.assert_array_equal(H.order, A.order)
    np.testing.assert_allclose(1000 * H.log_eigenvalues, A.log_eigenvalues)
    assert (
        train(tiny_config(steps=1, batch_size=1), tmp_path, LABELLED, **parts).spec == params.spec
    )
    with pytest.raises(InputError, match="its author's own, FlowMatching"):
        load(tmp_path, Pixelwise())
    with pytest.raises(InputError, match="began with another operator"):
        train(tiny_config(), tmp_path, LABELLED, operator=hdm_jax.heat_operator((8, 8)), **parts)
    with pytest.raises(InputError, match=r"for images of \(8, 8\); got one for \(4, 4\)"):
        train(tiny_config(), tmp_path / "new", operator=hdm_jax.heat_operator((4, 4)))


def test_with_heat_adapts_and_taking_it_away_gives_the_model_back(tmp_path):
    config = tiny_config()
    config.heat.K = 0.0
    base = random_params(config)
    heated = round_trip(hdm_jax.with_heat(base, LABELLED[0]), tmp_path)
    assert heated.process.gain > 2
    assert heated.config.diffusion.trained_heat == (0.0, 0.5, "neumann", 1.0, None)
    np.testing.assert_array_equal(flat(heated), flat(base))
    cold = hdm_jax.with_heat(heated, steps=0)
    assert (cold.process.gain, cold.config.diffusion.trained_heat) == (1, None)
    assert cold.spec.spectrum == heated.spec.spectrum
    with pytest.raises(InputError, match="adapted heat"):
        hdm_jax.export(heated, tmp_path / "pipeline", format="diffusers")
    with pytest.raises(InputError, match="cannot change which axes are periodic"):
        hdm_jax.with_heat(heated, boundary="periodic")

    hdm_jax.export(base, tmp_path / "base.npz")
    cli.main(
        ["heat", f"--workdir={tmp_path}/base.npz", "--data=digits", f"--out={tmp_path}/new.npz"]
    )
    assert load(tmp_path / "new.npz").config == heated.config


def small_config(name, **train):
    config = hdm_jax.load_config(name)
    config.model.update(channels=8, multipliers=(1,), groups=2, patch=1)
    config.train.update(
        {"steps": 2, "batch_size": 1, "optimiser": "adamw", "grid_images": 1} | train
    )
    return config


def test_given_images_guide_resume_and_export(tmp_path):
    images, labels = LABELLED
    sketches = np.stack([images[:, ::2, ::2], images[:, 1::2, 1::2]], axis=-1)
    config, parts = (
        tiny_config(steps=2, crop=0.8, batch_size=1),
        {"network": Predictor(), "given": sketches},
    )
    config.diffusion.preconditioning = "wiener"
    whole = train(config, tmp_path / "whole", LABELLED, **parts)
    config.train.log_every = 1
    train(config, tmp_path / "parts", LABELLED, callback=lambda *_: True, **parts)
    np.testing.assert_array_equal(
        flat(train(config, tmp_path / "parts", LABELLED, **parts)), flat(whole)
    )

    params = round_trip(whole, tmp_path, network=Predictor())
    drawn = sample(params, KEY, labels=labels[:8], given=sketches[:8] / 255, sampler="spectral")
    assert np.corrcoef(drawn[:, ::2, ::2].ravel(), images[:8, ::2, ::2].ravel())[0, 1] > 0.3
    with pytest.raises(InputError, match=r"needs a given image for each image\. Pass given"):
        sample(params, KEY)
    with pytest.raises(InputError, match=r"shape \(batch, 4, 4, 2\)"):
        sample(params, KEY, given=sketches[..., :1] / 255)


def test_continuous_labels_are_in_their_own_units(tmp_path):
    reynolds = np.linspace(1e4, 5e4, 24)
    images = np.ones((24, 4, 4, 1)) * reynolds[:, None, None, None] / 6e4
    params = train(
        small_config("images", sample_every=2), tmp_path, images, Predictor(), given=reynolds
    )
    assert (tmp_path / "samples.png").exists()
    drawn = sample(params, KEY, given=[1.5e4, 4.5e4])
    np.testing.assert_allclose(drawn.mean(axis=(1, 2, 3)), [0.25, 0.75], atol=0.02)


def test_an_enlarger_trains_on_crops_and_edits_a_photo_at_its_own_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photo = load_sample_image("china.jpg")[::8, ::8]
    config = small_config("enlarge", steps=1, sample_every=0)
    config.data.image_size = 8
    train(config, "run", np.stack([np.roll(photo, shift, (0, 1)) for shift in range(32)]))
    Image.fromarray(photo[20:27, 20:31]).save("small.png")
    cli.main(["edit", "--workdir=run", "--scale=2", "--temperature=0", "small.png", "--out=out"])
    large = hdm_jax.read_image("out/small.png", (None, None, 3))
    means = large.reshape(7, 2, 11, 2, 3).mean(axis=(1, 3))
    assert np.abs(means - photo[20:27, 20:31] / 255).mean() < 0.03
    with pytest.raises(InputError, match="scale must be 2, 4 or a higher power of 2; got 3"):
        restore(load("run"), KEY, "small.png", scale=3)


def test_one_photo_gives_enough_crops_for_a_filter_that_beats_bicubic():
    china, flower = (load_sample_image(f"{name}.jpg")[:416] for name in ("china", "flower"))
    config = small_config("enlarge")
    config.data.image_size, config.degrade.jpeg = 16, 0.0
    config.parts.data = china[None]
    spec, _ = prepare(config)
    truth = flower[200:216, 200:456].reshape(16, 16, 16, 3).swapaxes(0, 1) / np.float32(255)
    small = block_means(truth, 2)
    filtered = (spec.spectrum.conditioned(2 * small - 1).mean + 1) / 2
    plain = np.stack([bicubic(image, 2, (False, False)) for image in small])
    assert np.std(filtered - truth) < np.std(plain - truth)


def test_fields_go_from_a_file_to_samples_in_their_own_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    means, deviations = np.array([290, 0]), np.array([2, 1e-3])
    fields = np.random.default_rng(0).normal(means, deviations, (32, 4, 8, 2))
    fields[:, :1, :3], fields[0, 2, 2] = np.nan, np.nan
    variables = {
        name: (("time", "lat", "lon"), fields[..., channel], {"units": unit})
        for channel, (name, unit) in enumerate({"sst": "K", "ssh": "m"}.items())
    }
    xr.Dataset(
        variables, {"lat": [-30, -10, 10, 30], "lon": 45 * np.arange(8)}, {"source": "Buoys"}
    ).to_netcdf("sea.nc")
    config = small_config("fields", sample_every=0)
    config.data.source, config.heat.boundary = "sea.nc", "neumann,periodic"
    params = round_trip(train(config, "run"), tmp_path)
    assert params.spec.network.module.periodic == params.spec.spectrum.periodic == (False, True)

    cli.main(["sample", "--workdir=run", "--num=32", "--out=out"])
    with xr.open_dataset("out/samples.nc") as file:
        assert (file.sst.units, file.lat.values.tolist()) == ("K", [-30, -10, 10, 30])
        assert file.source == "Buoys" and "Drawn by an hdm-jax model" in file.history
        drawn = np.stack([file.sst, file.ssh], axis=-1)
    np.testing.assert_array_equal(np.isnan(drawn), np.isnan(fields[1:2]).repeat(32, axis=0))
    np.testing.assert_allclose((np.nanmean(drawn, (0, 1, 2)) - means) / deviations, 0, atol=0.15)
    np.testing.assert_allclose(np.nanstd(drawn, (0, 1, 2)), deviations, rtol=0.15)

    filled = hdm_jax.inpaint(params, KEY, np.ma.masked_invalid(fields[:1]), resamples=1, steps=1)
    assert abs(filled[0, 2, 2, 0] - 290) < 10
    np.testing.assert_allclose(filled.at[0, 2, 2].set(np.nan), fields[:1], rtol=1e-6)

    upside_down = xr.load_dataset("sea.nc").isel(time=[1]).sortby("lat", ascending=False)
    np.testing.assert_allclose(hdm_jax.reconstruct(params, KEY, upside_down, 0), fields[1:2], 1e-6)

    with pytest.raises(InputError, match="far from the training data's 290"):
        input_images(params.spec, fields[..., ::-1], None)
    with pytest.raises(InputError, match="ssh"):
        hdm_jax.inpaint(params, KEY, xr.load_dataset("sea.nc").sst)

    days = np.array(["2001-02-03", "2001-02-05"], "datetime64[ns]")
    cloudy = xr.load_dataset("sea.nc").isel(time=[0, 1]).assign_coords(time=days)
    cloudy.assign_coords(lon=(cloudy.lon + 180) % 360 - 180).sortby("lon").to_netcdf("cloudy.nc")
    cli.main(["edit", "--workdir=run", "--steps=1", "--out=clear", "cloudy.nc"])
    clear = xr.load_dataset("clear/cloudy.nc")
    xr.testing.assert_equal(clear.coords, xr.load_dataset("cloudy.nc").coords)
    assert np.isfinite(clear.sst.sel(lat=10, lon=90)[0])

    def coarse(fine):
        return np.nanmean(np.reshape(fine, (1, 2, 2, 4, 2, 2)), axis=(2, 4))

    measured = coarse(fields[1:2])
    measured[0, 1, 1] = np.nan
    error = (coarse(restore(params, KEY, measured, scale=2, steps=3)) - measured) / deviations
    assert np.isnan(error).sum() == 2
    assert np.nanmax(np.abs(error)) < 0.01


def test_mixed_filters_are_pillows_in_their_shares():
    config = tiny_config()
    config.degrade.update(scale=2, filter="mixed")
    image = np.random.default_rng(0).uniform(-0.5, 0.5, (8, 8)).astype("f4")
    batch = {"image": np.broadcast_to(image[..., None], (400, 8, 8, 1))}
    given = fixed_examples(random_params(config).spec, batch).given[..., 0]
    shares = {
        name: np.isclose(
            given, Image.fromarray(image).resize((4, 4), Image.Resampling[name]), atol=1e-5
        )
        .all(axis=(1, 2))
        .mean()
        for name in ("BOX", "BICUBIC", "LANCZOS", "BILINEAR")
    }
    assert sum(shares.values()) == pytest.approx(1)
    np.testing.assert_allclose(list(shares.values()), [0.4, 0.4, 0.12, 0.08], atol=0.06)
