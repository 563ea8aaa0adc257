import jax
import numpy as np
import pytest
from PIL import Image
from support import random_params, tiny_config

import hdm_jax
from hdm_jax import InputError, inpaint, reconstruct

KEY = jax.random.key(0)
IMAGES = np.random.default_rng(0).random((2, 8, 8, 1), np.float32)
LOWER_HALF = np.arange(64).reshape(8, 8) >= 32


@pytest.fixture(scope="module")
def params():
    return random_params()


@pytest.fixture(scope="module")
def filled(params):
    return np.asarray(inpaint(params, KEY, IMAGES, LOWER_HALF))


def test_strength_sets_how_far_the_result_moves(params):
    np.testing.assert_array_equal(reconstruct(params, KEY, IMAGES, 0), IMAGES)
    slight, strong = (np.abs(reconstruct(params, KEY, IMAGES, s) - IMAGES) for s in (0.002, 0.5))
    assert 0 < slight.mean() < 0.02 < 0.1 < strong.mean()


def test_known_pixels_come_back_exactly_and_the_rest_are_drawn(filled):
    np.testing.assert_array_equal(filled[:, :4], IMAGES[:, :4])
    assert (filled[:, 4:] != IMAGES[:, 4:]).all()
    assert 0 <= filled.min() <= filled.max() <= 1


def test_what_lies_under_the_mask_is_ignored(params, filled):
    spoilt = np.where(LOWER_HALF[..., None], np.nan, IMAGES)
    np.testing.assert_array_equal(inpaint(params, KEY, spoilt, LOWER_HALF), filled)


@pytest.mark.parametrize(
    "mask",
    [
        LOWER_HALF.astype(float),
        LOWER_HALF.astype(np.uint8) * 255,
        LOWER_HALF[..., None],
        LOWER_HALF[None],
        [LOWER_HALF, LOWER_HALF],
        np.broadcast_to(LOWER_HALF[..., None], IMAGES.shape),
    ],
)
def test_every_form_of_a_mask_gives_one_result(params, filled, mask):
    np.testing.assert_array_equal(inpaint(params, KEY, IMAGES, mask), filled)


def test_files_keep_their_size_unless_another_is_asked_for(params, tmp_path):
    photo, mask = tmp_path / "photo.jpg", tmp_path / "mask.png"
    Image.new("RGB", (48, 32), (200, 200, 200)).save(photo)
    Image.fromarray(LOWER_HALF).resize((48, 32)).save(mask)
    result = inpaint(params, KEY, [photo, str(photo)], mask, size=8)
    assert reconstruct(params, KEY, photo, 0).shape == (1, 32, 48, 1)
    np.testing.assert_array_equal(np.isclose(result[0, ..., 0], 200 / 255), ~LOWER_HALF)


def test_a_mask_file_of_other_proportions_is_refused(params, tmp_path):
    photo, mask = tmp_path / "photo.png", tmp_path / "mask.png"
    Image.new("L", (48, 32)).save(photo)
    Image.fromarray(LOWER_HALF).resize((30, 40)).save(mask)
    for images in (IMAGES, [photo]):
        with pytest.raises(InputError, match="with the image's proportions"):
            inpaint(params, KEY, images, mask)


def test_each_mask_file_is_held_to_its_own_image(params, tmp_path):
    wide, tall = tmp_path / "wide.png", tmp_path / "tall.png"
    Image.fromarray(LOWER_HALF).resize((48, 32)).save(wide)
    Image.fromarray(LOWER_HALF).resize((32, 48)).save(tall)
    assert inpaint(params, KEY, [wide, tall], [wide, tall], size=8).shape == IMAGES.shape
    for masks in (wide, [wide, wide]):
        with pytest.raises(InputError, match=r"tall\.png is 48 high"):
            inpaint(params, KEY, [wide, tall], masks, size=8)


def test_inpainting_under_jit_is_the_same(params, filled):
    traced = jax.jit(inpaint)(params, KEY, IMAGES, LOWER_HALF)
    np.testing.assert_allclose(traced, filled, atol=2e-3)


def test_labels_steer_only_their_own_image(params):
    same, mixed = (reconstruct(params, KEY, IMAGES, labels=given) for given in ("Bag", ["Bag", 0]))
    np.testing.assert_array_equal(same[0], mixed[0])
    assert np.abs(same[1] - mixed[1]).max() > 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strength": 1.5}, r"strength must be a number in \[0, 1\]"),
        ({"strength": float("nan")}, "strength must be"),
        ({"strength": 0.01, "steps": 11}, "steps must be from 1 to 10"),
        ({"images": IMAGES[0]}, r"images\[None\]"),
        ({"images": IMAGES[..., 0]}, "channel axis"),
        ({"images": np.moveaxis(IMAGES, 3, 1)}, "channels last"),
        ({"images": IMAGES[:, :6], "size": 8}, r"shape \(batch, 8, 8, 1\)"),
        ({"images": IMAGES[:0]}, r"shape \(batch, 8, 8, 1\).*The batch is empty"),
        ({"images": [IMAGES[0], IMAGES[0, :4]]}, "one shape"),
        ({"images": None}, "array of numbers"),
        ({"images": (255 * IMAGES).astype(np.uint8)}, "Divide 8-bit images by 255"),
        ({"images": 2 * IMAGES - 1}, r"Expected images in \[0, 1\]"),
        ({"images": IMAGES * np.nan}, r"Expected images in \[0, 1\]; got NaN"),
        ({"labels": [0, 1, 2]}, "one for each of 2 images"),
        ({"labels": "Hat"}, "Unknown label"),
        ({"guidance": 3}, "guidance needs labels"),
        ({"mask": LOWER_HALF[:4]}, r"Expected a mask of shape \(8, 8\)"),
        ({"mask": LOWER_HALF * 7}, "True or 1"),
        ({"mask": LOWER_HALF, "images": IMAGES * 255}, r"Expected images in \[0, 1\]"),
        ({"mask": LOWER_HALF, "resamples": 0}, "resamples must be"),
    ],
)
def test_bad_input_says_what_was_expected(params, arguments, message):
    edit = inpaint if "mask" in arguments else reconstruct
    with pytest.raises(InputError, match=message):
        edit(params, KEY, **({"images": IMAGES} | arguments))


def test_labels_follow_what_the_model_was_trained_with():
    with pytest.raises(InputError, match="unconditional"):
        reconstruct(random_params(class_names=()), KEY, IMAGES, labels=0)
    with pytest.raises(InputError, match="Give labels"):
        reconstruct(random_params(tiny_config(label_dropout=0.0)), KEY, IMAGES)


def test_trajectories_join_the_images_to_the_noise(params):
    forward = hdm_jax.forward_trajectory(params, KEY, IMAGES, steps=4)
    assert forward.shape == (5, *IMAGES.shape)
    np.testing.assert_allclose(forward[0], IMAGES, atol=1e-6)
    reverse = hdm_jax.reverse_trajectory(params, KEY, 2)
    assert reverse.shape == (4, *IMAGES.shape)
    np.testing.assert_allclose(reverse[-1], hdm_jax.sample(params, KEY, 2), atol=2e-3)
