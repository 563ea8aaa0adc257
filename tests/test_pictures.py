import numpy as np
import pytest
from PIL import Image, ImageSequence

import hdm_jax
from hdm_jax.errors import InputError
from hdm_jax.pictures import save_image

# Frame f of image i is a flat grey of 10 f + i.
FRAMES = np.add.outer(10 * np.arange(21), np.arange(2))[..., None, None, None] / 255
FRAMES = np.broadcast_to(FRAMES, (21, 2, 48, 48, 1))


def test_a_strip_has_a_row_for_each_image_and_keeps_both_ends():
    strip = np.asarray(hdm_jax.image_strip(FRAMES, columns=3))
    assert strip[25::50, 25::50].tolist() == [[0, 100, 200], [1, 101, 201]]


def test_a_gif_skips_frames_that_would_be_too_short_and_rests_on_the_last(tmp_path):
    hdm_jax.save_gif(FRAMES, tmp_path / "path.gif", seconds=0.1)
    with Image.open(tmp_path / "path.gif") as gif:
        shown = [
            (f.convert("L").getpixel((25, 25)), f.info["duration"])
            for f in ImageSequence.Iterator(gif)
        ]
    assert shown == [(0, 20), (50, 20), (100, 20), (150, 20), (200, 1000)]


def test_a_grid_draws_bytes_and_refuses_other_ranges():
    images = FRAMES[:, 0]
    assert hdm_jax.image_grid(np.uint8(np.round(255 * images))) == hdm_jax.image_grid(images)
    for wrong in (255 * images, 2 * images - 1):
        with pytest.raises(hdm_jax.InputError, match=r"in \[0, 1\]"):
            hdm_jax.image_grid(wrong)


def test_a_batch_is_not_taken_for_a_trajectory():
    with pytest.raises(hdm_jax.InputError, match="Expected a trajectory"):
        hdm_jax.image_strip(FRAMES[0])


def test_the_plotted_response_runs_between_the_dense_matrix_extremes():
    figure = hdm_jax.plot_response(hdm_jax.heat_operator((4, 6)), powers=[2])
    (curve,) = figure.axes[0].lines
    eigenvalues = np.linalg.eigvals(hdm_jax.dense_heat((4, 6)).A).real
    expected = [eigenvalues.max() ** 2, eigenvalues.min() ** 2]
    np.testing.assert_allclose(curve.get_ydata()[[0, -1]], expected)


@pytest.mark.parametrize(("channels", "shown"), [(2, [0, 1]), (5, range(5)), (15, range(0, 15, 2))])
def test_other_channels_are_panels_and_are_saved_as_arrays(channels, shown, tmp_path):
    image = np.broadcast_to(np.arange(channels) / 255, (48, 48, channels))
    assert np.asarray(hdm_jax.image_grid([image]))[25, 25::48].tolist() == list(shown)
    path = save_image(image, tmp_path / "take.1")
    assert path.name == "take.1.npy"
    np.testing.assert_allclose(hdm_jax.read_image(path, image.shape), image, atol=1e-7)
    assert save_image(image[..., :1], tmp_path / "take.1").name == "take.1.png"


def test_nan_pixels_are_never_saved_as_black(tmp_path):
    with pytest.raises(InputError, match="NaN"):
        save_image(np.full((2, 2, 1), np.nan), tmp_path / "image")
    assert not list(tmp_path.iterdir())
