"""The manual's Python examples and the tutorials' commands run, on tiny data and networks."""

import re
import shlex
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from linear_models import smooth_noise, weather
from PIL import Image
from support import LABELLED, ROOT, Pixelwise, random_weights, tiny_config

import hdm_jax
from hdm_jax import cli
from hdm_jax.model.building import rebuilt
from hdm_jax.networks import as_network

PAGES = [path for path in sorted(ROOT.glob("docs/*.md")) if "```python" in path.read_text()]
TINY = {"train.steps": 2, "train.batch_size": 4, "train.sample_every": 0, "train.validate_every": 0}
TINY |= {"model.channels": 8, "model.groups": 2, "model.multipliers": (1,)}
TINY |= {"model.attention_levels": ()}
PICTURES = np.random.default_rng(0).integers(0, 256, (40, 8, 8, 3), np.uint8)
# The files that a page's examples leave behind.
RESULTS = {
    "configuration": ["runs/dirichlet/ckpt"],
    "data": ["runs/flowers/ckpt"],
    "editing": ["large.png", "forward.png", "reverse.gif", "response.png"],
    "extending": ["runs/mine/ckpt", "runs/fractional/ckpt"],
    "fields": ["fine.nc"],
    "given": ["runs/sketches/ckpt"],
    "sampling": ["grid.png"],
    "studies": ["runs/mine/sharpening/table.md"],
    "tutorial": ["data_000.png", "runs/images/loss.png", "mine.png"],
    "tutorial_fields": ["drawn/samples.nc", "spread.nc"],
    "tutorial_method": ["forward.png"],
}


def blocks(page):
    return re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL)


def shrunk(config):
    config.update_from_flattened_dict(TINY)
    return config


@pytest.fixture
def tiny_models(monkeypatch):
    """Shrinks what the examples train, and swaps the network of the models that they draw with."""
    train, run_study, load = hdm_jax.train, hdm_jax.run_study, hdm_jax.load

    def tiny_load(name, **options):
        if name.startswith("google/"):
            return load(ROOT / "tests/checkpoints/pipelines/modern")
        if name not in ("cifar10", "fashion_mnist"):
            return load(name, **options)
        spec = rebuilt(load(name).spec, network=as_network(Pixelwise()))
        return hdm_jax.Params(random_weights(spec.weight_shapes), spec)

    monkeypatch.setattr(hdm_jax, "load", tiny_load)
    monkeypatch.setattr(hdm_jax, "train", lambda c, *a, **k: train(shrunk(c), *a, **k))
    monkeypatch.setattr(
        hdm_jax, "run_study", lambda s, c, *a, **k: run_study(s, shrunk(c), *a, **k)
    )


@pytest.fixture
def users_things(tmp_path, monkeypatch, trained):
    """Writes the files that the pages speak of, and returns the names that they take as given."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for folder in ("photos", "my_photos"):
        Path(folder).mkdir()
        for index, picture in enumerate(PICTURES):
            Image.fromarray(picture).save(f"{folder}/{index}.png")
    Image.fromarray(PICTURES[0]).resize((40, 36)).save("photo.jpg")
    Image.fromarray(np.eye(36, 40, dtype=bool)).save("scratch.png")
    Path("my_network.py").write_text("from support import Pixelwise as MyNet")
    weather(t2m=(280 + smooth_noise(60), "K")).to_netcdf("weather.nc")
    array = 280 + smooth_noise(20, shape=(8, 8))[..., None]
    config = tiny_config()
    config.model.conditional = False
    return {
        **{"hdm_jax": hdm_jax, "jax": jax, "key": jax.random.key(0), "MyNet": Pixelwise},
        **{"config": config, "params": trained[1], "array": array, "coarse": array[:1, ::4, ::4]},
        **{"images": LABELLED[0][..., None] / np.float32(255), "labels": LABELLED[1]},
        **{"photos": PICTURES, "sketches": LABELLED[0][np.arange(40) % 24]},
        **{"new_sketches": LABELLED[0][:2, ..., None] / 255, "samples": PICTURES},
        **{"datasets": SimpleNamespace(load_dataset=lambda _: LABELLED)},
        "torch_dataset": list(PICTURES[::-1]),
    }


@pytest.mark.usefixtures("tiny_models")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_pages_examples_run_in_order(page, users_things, tiny_dinov2):
    is_tutorial = page.stem.startswith("tutorial")
    names = {} if is_tutorial else users_things
    for language, text in blocks(page):
        text = text.replace("facebook/dinov2-small", tiny_dinov2)
        if language == "python":
            exec(text, names)
        elif is_tutorial:
            for line in text.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "hdm-jax"
                flags = [f"--config.{name}={value}" for name, value in TINY.items()]
                cli.main(arguments + flags * ("--config=" in line))
    assert all(map(Path.exists, map(Path, RESULTS.get(page.stem, []))))


@pytest.mark.usefixtures("optimised")
def test_the_readmes_example_runs_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = [text for language, text in blocks(ROOT / "README.md") if language == "python"]
    exec(example, {})
    assert Image.open("samples.png").mode == "RGB"
