import jax
import numpy as np
from gaussians import formula_model
from PIL import Image
from support import failure

import hdm_jax
from hdm_jax import Params, cli
from hdm_jax.cli import drawing, editing, flags


def test_flags_choose_the_guide_and_the_precision(trained):
    workdir = trained[0]
    given = ["--guide_step=4", "--guidance_interval", "0.5", "inf", "--dtype=bfloat16"]
    args = flags.parse(["sample", f"--workdir={workdir}", *given, "--no_cudnn_attention"])
    options = drawing.sampler_options(args)
    early = hdm_jax.load(workdir, step=4)
    jax.tree.map(np.testing.assert_array_equal, options["guide"].weights, early.weights)
    assert options["guidance_interval"] == [0.5, np.inf]
    for model in (options["guide"], drawing.given_model(args)):
        assert model.config.model.dtype == "bfloat16"


def test_errors_name_the_flags(trained):
    command = ["sample", f"--workdir={trained[0]}"]
    assert "--guide does not fit" in failure(*command, "--guide=fashion_mnist")
    assert "no --guide_step to" in failure(*command, "--guide=fashion_mnist", "--guide_step=4")
    assert "as in --guidance_interval 0.3 5" in failure(*command, "--guidance_interval", "2", "1")
    assert "give --sampler=ddim" in failure(*command, "--eta=1")
    assert "--blur is for restoring" in failure("edit", "a.png", "--blur=1", "--mask=b.png")


def use_model(monkeypatch, channels):
    params = formula_model(seed=104, shape=(4, 4, channels))
    monkeypatch.setattr(Params, "denoise", lambda self, u_n, *_: 0.99 * u_n)
    for command in (drawing, editing):
        monkeypatch.setattr(command, "given_model", lambda args: params)
    return params


def test_edit_restores_as_python_does_and_shows_before_and_after(monkeypatch):
    params = use_model(monkeypatch, channels=3)
    Image.fromarray(np.uint8([[80, 110], [140, 170]])).save("small.png")
    cli.main(["edit", "small.png", "--scale=2", "--noise=0.01", "--out=out"])
    expected = hdm_jax.restore(params, jax.random.key(0), "small.png", scale=2, noise=0.01)
    written = hdm_jax.read_image("out/0000_small.png", (4, 4, 3))
    np.testing.assert_allclose(written, expected[0], atol=0.51 / 255)
    with Image.open("out/before_and_after.png") as picture:
        pixels = np.asarray(picture)
    assert pixels[14:50:24, 14::24].tolist() == [[[80] * 3, [110] * 3], [[140] * 3, [170] * 3]]
    np.testing.assert_allclose(pixels[58::12, 8::12] / 255, written, atol=1e-6)


def test_five_channels_are_sampled_and_edited_as_arrays(monkeypatch, tmp_path):
    params = use_model(monkeypatch, channels=5)
    cli.main(["sample", "--num=2", "--out=drawn"])
    expected = hdm_jax.sample(params, jax.random.key(0), 2)
    np.testing.assert_array_equal([np.load(f"drawn/00000{i}.npy") for i in range(2)], expected)
    cli.main(["edit", "drawn", "--strength=0", "--out=same"])
    names = sorted(path.name for path in (tmp_path / "same").iterdir())
    assert names == ["0000_000000.npy", "0001_000001.npy", "before_and_after.png"]
    np.testing.assert_allclose(np.load("same/0001_000001.npy"), expected[1], atol=1e-6)
