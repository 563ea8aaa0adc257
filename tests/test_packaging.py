import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from sklearn.datasets import load_sample_image
from support import ROOT

import hdm_jax

PUBLIC = set(hdm_jax.__all__)


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Where the wheel is installed. Its source is gone."""
    tmp_path = tmp_path_factory.mktemp("wheel")
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
    )
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    shutil.rmtree(source)
    return site


@pytest.mark.parametrize("name", [path.stem for path in sorted(ROOT.glob("examples/*.py"))])
def test_an_example_runs_from_the_wheel_with_public_names_alone(site, tmp_path, name):
    program = Path(shutil.copy(ROOT / "examples" / f"{name}.py", tmp_path))
    used = re.findall(r"\bhdm_jax\.(\w+)|from hdm_jax import (.+)", program.read_text())
    assert {word for pair in used for word in re.findall(r"\w+", " ".join(pair))} <= PUBLIC
    run(sys.executable, program, 2, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)})
    with Image.open(tmp_path / f"{name}.png") as picture:
        assert np.asarray(picture).std() > 10


def test_the_wheel_enlarges_a_photo_offline_more_sharply_and_truly_than_bicubic(site, tmp_path):
    truth = Image.fromarray(load_sample_image("flower.jpg")[150:212, 200:290])
    small = truth.reduce(2)
    small.save(tmp_path / "photo.jpg", quality=95, subsampling=0)
    offline = os.environ | {"PYTHONPATH": str(site), "HF_HUB_OFFLINE": "1"}
    command = ["edit", "--model=enlarge2", "--scale=2", "photo.jpg"]
    run(site / "bin" / "hdm-jax", *command, cwd=tmp_path, env=offline)
    (result,) = tmp_path.rglob("photo.png")
    ours, plain, true = (
        np.asarray(image, float)
        for image in (Image.open(result), small.resize(truth.size, Image.BICUBIC), truth)
    )
    assert np.std(ours - true) < np.std(plain - true)
    assert np.std(np.diff(ours, axis=0)) > 1.2 * np.std(np.diff(plain, axis=0))


def test_the_wheel_draws_faces_of_256_pixels_offline(site, tmp_path):
    offline = os.environ | {"PYTHONPATH": str(site), "HF_HUB_OFFLINE": "1"}
    command = ["sample", "--model=cats", "--num=4", "--out=drawn"]
    run(site / "bin" / "hdm-jax", *command, cwd=tmp_path, env=offline)
    cats = [Image.open(path).convert("L") for path in sorted(tmp_path.glob("drawn/[0-9]*.png"))]
    assert [cat.size for cat in cats] == [(256, 256)] * 4
    # A face is more like its mirror image than like itself upside down.
    small = np.stack([cat.reduce(8) for cat in cats]).astype(float)
    assert np.std(small - small[:, :, ::-1]) < 0.8 * np.std(small - small[:, ::-1])
    # The doubler adds what interpolation cannot.
    plain = [cat.reduce(8).resize(cat.size, Image.BICUBIC) for cat in cats]
    ours, smooth = (np.std(np.diff(np.stack(each).astype(float))) for each in (cats, plain))
    assert ours > 1.5 * smooth


def test_the_wheel_trains_and_samples_outside_the_checkout(site, tmp_path):
    modules = {path.relative_to(ROOT) for path in ROOT.glob("hdm_jax/**/*.py")}
    modules |= {"hdm_jax" / path.relative_to(ROOT) for path in ROOT.glob("configs/*.py")}
    assert {path.relative_to(site) for path in site.rglob("*.py")} == modules
    assert (site / "hdm_jax" / "py.typed").exists()
    assert (site / "hdm_jax" / "bundled" / "fashion_mnist.npz").stat().st_size <= 5_000_000
    assert (site / "hdm_jax" / "bundled" / "cifar10.npz").stat().st_size <= 12_000_000
    assert (site / "hdm_jax" / "bundled" / "cats.npz").stat().st_size <= 12_000_000
    assert (site / "hdm_jax" / "bundled" / "enlarge2.npz").stat().st_size <= 6_000_000

    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    small = ["train.steps=2", "train.sample_every=0", "model.channels=8", "model.multipliers=1"]
    flags = [f"--config.{setting}" for setting in small]
    run(site / "bin" / "hdm-jax", "--config=digits", *flags, **elsewhere)
    script = (
        "import hdm_jax, jax; print(hdm_jax.config.shipped_configs()['digits']);"
        "print(hdm_jax.sample(hdm_jax.load('runs/digits'), jax.random.key(0)).shape)"
    )
    config, shape = run(sys.executable, "-c", script, **elsewhere).splitlines()
    assert config == str(site / "hdm_jax" / "configs" / "digits.py")
    assert shape == "(16, 8, 8, 1)"
