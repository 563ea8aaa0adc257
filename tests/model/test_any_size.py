"""Tiles and blocks, with a denoiser that sees one pixel at a time and so is right at any size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gaussians import formula_model

from hdm_jax import InputError, Params, apply_heat, generate, inpaint, reconstruct, restore, sample
from hdm_jax.diffusion.process import implied_noise
from hdm_jax.diffusion.tiling import Tiling, Windows
from hdm_jax.model import blocks
from hdm_jax.model.building import rebuilt

KEY = jax.random.key(0)
PICTURE = np.random.default_rng(0).uniform(0.3, 0.7, (1, 21, 45, 1)).astype("f4")
TILES = []


def pixelwise(process, u_n, n, given=None):
    y = apply_heat(process.H, u_n, -n) / process.level(n).signal
    u0 = 0.5 * jnp.tanh(y / (1 + process.level(n).sigma)) if given is None else given
    return implied_noise(process, u_n, n, u0)


@pytest.fixture(scope="module")
def params():
    def denoise(self, u_n, n, labels, given=None):
        jax.debug.callback(lambda u: TILES.append(len(u)), u_n)
        return pixelwise(self.process, u_n, n, given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Params, "denoise", denoise)
        patch.setattr(blocks, "device_pixels", lambda: 16)
        yield formula_model(seed=111, shape=(4, 4, 1))


def test_blending_the_tiles_of_an_image_gives_it_back():
    tiling = Tiling(Windows(3, 8, 6), Windows(4, 6, 4))
    images = jnp.asarray(PICTURE[:, :20, :18])
    np.testing.assert_array_equal(tiling.cut(images)[0, 6], images[0, 6:14, 8:14])
    np.testing.assert_allclose(tiling.blend(tiling.cut(images)), images, atol=1e-6)


def test_tiles_follow_one_process_at_the_full_size(params):
    large = formula_model(111, (10, 13, 1), heat={"boundary": "neumann_cell"}).process
    shape = (2, 10, 13, 1)
    *path, u0 = generate(
        large,
        lambda u, n: pixelwise(large, u, n),
        KEY,
        shape,
        "ddim",
        3,
        spacing="uniform",
        trajectory=True,
    )
    found = sample(params, KEY, sampler="ddim", steps=3, noise=path[0], tiles=True)
    np.testing.assert_allclose(found, (u0 + 1) / 2, atol=2e-4)


@pytest.mark.devices
def test_blocks_draw_what_one_block_would_even_with_fresh_noise(params, monkeypatch):
    whole = sample(params, KEY, 2, "ddpm", 3, size=(29, 31), tiles=True)
    monkeypatch.setattr(blocks, "BLOCK_SIDE", 19)
    assert len(blocks.plan_blocks(params.spec, (29, 31), 1).places(1)) == 4
    parts = sample(params, KEY, 2, "ddpm", 3, size=(29, 31), tiles=True)
    assert parts.shape == (2, 29, 31, 1)
    assert np.abs(parts - whole).max() < 0.03 * whole.std()
    assert np.abs(whole[0] - whole[1]).mean() > 0.5 * whole.std()


def test_each_tile_gets_its_own_part_of_a_smaller_given_image(params, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SIDE", 19)
    paired = Params(params.weights, rebuilt(params.spec, given_shape=(2, 2, 1)))
    small = PICTURE[:, :3, :19]
    found = sample(paired, KEY, given=small, steps=1, size=(5, 37))
    np.testing.assert_allclose(found, small.repeat(2, 1).repeat(2, 2)[:, :5, :37], atol=1e-3)


def test_inpainting_computes_only_the_tiles_that_the_mask_touches(params):
    mask = np.zeros(PICTURE.shape[1:3], bool)
    mask[4, 4:8] = True
    TILES.clear()
    filled = inpaint(params, KEY, PICTURE, mask, resamples=1, steps=2)
    jax.effects_barrier()
    assert sum(TILES) == 2 * 2
    np.testing.assert_array_equal(np.asarray(filled != PICTURE)[0, ..., 0], mask)


def test_edits_keep_an_odd_size(params):
    assert np.abs(reconstruct(params, KEY, PICTURE[:, :3, :7], 0.001) - 0.5).max() < 0.2
    large = restore(params, KEY, PICTURE[:, :3, :7], scale=2, steps=2)
    means = np.reshape(large, (1, 3, 2, 7, 2, 1)).mean(axis=(2, 4))
    np.testing.assert_allclose(means, PICTURE[:, :3, :7], atol=1e-4)


def test_sizes_that_cannot_work_are_refused_at_once(params):
    with pytest.raises(InputError, match="up to 134,217,728 pixels"):
        sample(params, KEY, size=20_000, tiles=True)
    with pytest.raises(InputError, match="periodic boundary, so it works only at its own size"):
        sample(formula_model(111, heat={"boundary": "neumann,periodic"}), KEY, size=8, tiles=True)
    with pytest.raises(InputError, match=r"would be a patchwork.*tiles=True"):
        sample(params, KEY, size=8)
    with pytest.raises(InputError, match="size must be"):
        sample(params, KEY, size="own")
