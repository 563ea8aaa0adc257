from pathlib import Path

import jax
import numpy as np
import pytest
from gaussians import formula_model
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageSequence
from support import failure

import hdm_jax
from hdm_jax import Params, cli
from hdm_jax.cli import drawing

PIXELS = np.random.default_rng(0).integers(40, 200, (4, 8, 4), np.uint8)


@pytest.fixture
def use_model(monkeypatch):
    def use(channels):
        params = formula_model(seed=104, shape=(4, 4, channels))
        monkeypatch.setattr(Params, "denoise", lambda self, u_n, *_: 0.99 * u_n)
        monkeypatch.setattr(drawing, "given_model", lambda args: params)
        return params

    return use


def pixels_of(path):
    with Image.open(path) as picture:
        return np.asarray(picture)


def test_it_restores_as_python_does_and_shows_before_and_after(use_model):
    params = use_model(channels=3)
    Image.fromarray(small := PIXELS[:2, :2, :3]).save("small.png")
    cli.main(["edit", "small.png", "--scale=2", "--noise=0.01", "--out=out"])
    expected = hdm_jax.restore(params, jax.random.key(0), "small.png", scale=2, noise=0.01)
    assert_allclose(pixels_of("out/small.png") / 255, expected[0], atol=0.51 / 255)
    shown = pixels_of("out/before_and_after.png")
    assert_array_equal(shown[14:50:24, 14::24], small)
    assert_array_equal(shown[58::12, 8::12], pixels_of("out/small.png"))


def test_before_and_after_shows_transparent_parts_as_white(use_model):
    use_model(channels=3)
    clear = PIXELS[:4, :4].copy()
    clear[..., 3] = [0, 0, 255, 255]
    Image.fromarray(clear).save("clear.png")
    cli.main(["edit", "clear.png", "--strength=0", "--out=out"])
    shown, expected = pixels_of("out/before_and_after.png"), clear[..., :3]
    expected[:, :2] = 255
    assert_array_equal(shown[8:50:12, 8::12], expected)
    assert_array_equal(shown[58::12, 8::12], expected)


def test_inpainting_changes_only_the_masked_part_of_each_frame(use_model):
    use_model(channels=3)
    later = PIXELS.copy()
    later[0] = 255
    Image.fromarray(PIXELS).save("a.png", save_all=True, append_images=[Image.fromarray(later)])
    Image.fromarray(np.arange(32).reshape(4, 8) < 16).save("mask.png")
    cli.main(["edit", "a.png", "--mask=mask.png", "--invert_mask", "--steps=2", "--out=out"])
    with Image.open("out/a.png") as result:
        frames = np.stack([np.asarray(frame) for frame in ImageSequence.Iterator(result)])
    assert_array_equal(frames[:, :2], [PIXELS[:2], later[:2]])
    assert_array_equal(frames[:, 2:, :, 3], [PIXELS[2:, :, 3]] * 2)
    assert (frames[:, 2:, :, :3] != PIXELS[2:, :, :3]).mean() > 0.9


def test_a_speck_on_a_large_photo_is_filled_from_its_surroundings_alone(use_model):
    params = use_model(channels=3)
    photo, mask = np.tile(PIXELS[..., :3], (50, 50, 1)), np.zeros((200, 400), bool)
    mask[100:102, 398:] = True
    Image.fromarray(photo).save("a.png")
    Image.fromarray(mask).save("mask.png")
    cli.main(["edit", "a.png", "--mask=mask.png", "--steps=2", "--out=out"])
    near, key = np.s_[96:106, 394:], jax.random.key(0)
    filled = hdm_jax.inpaint(params, key, photo[near][None] / 255, mask[near], steps=2)
    photo[near] = np.round(255 * filled[0])
    assert_array_equal(pixels_of("out/a.png"), photo)


def test_files_of_one_name_all_survive_and_the_inputs_are_spared(use_model):
    use_model(channels=1)
    inputs = [
        "a/bird.bmp",
        "b/Bird.png",
        "b/bird_2.png",
        "before_and_after.png",
        "é" * 125 + ".png",
    ]
    for level, name in enumerate(inputs):
        Path(name).parent.mkdir(exist_ok=True)
        Image.new("L", (8, 4), level).save(name)
    cli.main(["edit", inputs[0], "b", *inputs[3:], "--strength=0", "--out=out"])
    for level, name in enumerate(["bird", "Bird_2", "bird_2_2", "before_and_after_2", "é" * 125]):
        assert_array_equal(pixels_of(f"out/{name}.png"), np.full((4, 8), level))
    assert "already exists" in failure("edit", "b", "--out=b")


def test_five_channels_are_edited_as_arrays(use_model):
    use_model(channels=5)
    np.save("a.npy", values := np.random.default_rng(0).random((4, 4, 5)))
    cli.main(["edit", "a.npy", "--strength=0", "--out=same"])
    assert_array_equal(np.load("same/a.npy"), values)


def test_a_bad_file_or_mask_is_refused_before_any_is_edited(use_model):
    use_model(channels=1)
    Image.fromarray(PIXELS[..., 0]).save("grey.png")
    Image.fromarray(PIXELS).save("colour.png")
    Image.new("1", (4, 8), 1).save("tall.png")
    assert "colour.png is in colour" in failure("edit", "grey.png", "colour.png", "--out=out")
    assert not list(Path().glob("out/*.png"))
    assert "proportions" in failure("edit", "grey.png", "--mask=tall.png", "--out=out")
    Path("sea.nc").write_bytes(b"CDF\1")
    assert "sea.nc holds fields" in failure("edit", "sea.nc", "--out=out")
    assert "--strength must be" in failure("edit", "grey.png", "--strength=2", "--out=out")


def test_flags_that_do_not_go_together():
    assert "--blur and --mask are for" in failure("edit", "a.png", "--blur=1", "--mask=b.png")
    assert "Give --mask as well" in failure("edit", "a.png", "--invert_mask")


@pytest.mark.parametrize("flag", ["--mask=a.png", "--strength=0.2", "--noise=0.1"])
def test_an_enlarger_names_a_model_that_can_do_other_edits(flag):
    message = failure("edit", "--model=enlarge2", "a.png", flag)
    assert f"cannot do {flag.partition('=')[0]}" in message and "--model=cifar10" in message
