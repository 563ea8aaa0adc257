import shutil

import jax
import numpy as np
import pytest

from hdm_jax import InputError, load, load_config, restore, sample
from hdm_jax.config import resolve


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


CONTINUED = {"init_from": "cifar10", "steps": 8800, "batch_size": 64}
CONTINUED |= {"learning_rate": 2e-3, "final_decay": 0.5, "ema_decay": 0.998}
LAST_PART = {"init_from": "cats", "steps": 1000, "learning_rate": 3e-4}
LAST_PART |= {"checkpoint_every": 250, "log_every": 25}
PHOTOS = {"source": "photos_and_graphics", "held_out": 0}
MIXED = {"init_from": "enlarge2", "steps": 14_500, "learning_rate": 1.2e-3, "final_decay": 0.8}
MIXED |= {"validate_every": 0, "sample_every": 100_000}


@pytest.mark.parametrize(
    ("name", "shipped", "seed", "data", "train"),
    [
        ("cats", "cats", 3, {}, LAST_PART),
        ("fashion_mnist", "fashion_mnist", 0, {}, {}),
        ("cifar10", "cifar10_small", 1, {}, CONTINUED),
        ("enlarge2", "enlarge", 2, PHOTOS, MIXED),
    ],
)
def test_it_was_trained_as_its_card_says(name, shipped, seed, data, train):
    config = load_config(shipped)
    config.seed = seed
    config.data.update(data)
    if name in ("fashion_mnist", "cifar10"):  # These were stored in an earlier format.
        config.data.update(hold_out="random", match="place")
    elif name == "enlarge2":
        config.degrade.update(filter="mixed", jpeg=0.1)
        config.sample.update(emphasis=1.4, temperature=0.6)
    config.train.update(train)
    assert load(name).config == resolve(config)


@pytest.mark.usefixtures("optimised")
def test_ships_are_bluer_than_frogs():
    labels = ["ship"] * 4 + ["frog"] * 4
    images = np.asarray(sample(load("cifar10"), jax.random.key(0), labels=labels, steps=6))
    blueness = (images[..., 2] - images[..., 0]).mean(axis=(1, 2))
    assert blueness[:4].mean() > blueness[4:].mean() + 0.05


@pytest.mark.usefixtures("optimised")
def test_trousers_are_tall_and_sneakers_are_wide():
    labels = ["Trouser"] * 4 + ["Sneaker"] * 4
    ink = np.asarray(sample(load("fashion_mnist"), jax.random.key(0), labels=labels))[..., 0] > 0.2
    heights, widths = ink.any(axis=2).sum(axis=1), ink.any(axis=1).sum(axis=1)
    assert (heights[:4] > 1.5 * widths[:4]).all()
    assert (widths[4:] > 1.5 * heights[4:]).all()


def test_a_run_of_that_name_comes_first_and_a_data_folder_does_not(trained, tmp_path):
    (tmp_path / "fashion_mnist").mkdir()
    assert load("fashion_mnist").image_shape == (28, 28, 1)
    shutil.copytree(trained[0], tmp_path / "fashion_mnist", dirs_exist_ok=True)
    assert load("fashion_mnist").image_shape == (8, 8, 1)


def test_a_misspelt_or_unloaded_name_is_explained():
    with pytest.raises(FileNotFoundError, match="The bundled one is 'fashion_mnist'"):
        load("Fashion-MNIST")
    with pytest.raises(InputError, match=r"from hdm_jax\.load"):
        sample("fashion_mnist", jax.random.key(0))


@pytest.mark.usefixtures("optimised")
def test_flat_saturated_patches_are_enlarged_without_stripes():
    patches = np.broadcast_to(np.eye(3, dtype="f4")[:, None, None], (3, 16, 16, 3))
    large = np.asarray(restore(load("enlarge2"), jax.random.key(0), patches, scale=2))
    assert large.std(axis=(1, 2)).max() < 1 / 255
