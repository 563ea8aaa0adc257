import os
import shutil
import subprocess
import sys

from support import ROOT


def run(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_wheel_trains_and_samples_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
    )
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    shutil.rmtree(source)
    modules = {path.relative_to(ROOT) for path in ROOT.glob("hdm_jax/**/*.py")}
    modules |= {"hdm_jax" / path.relative_to(ROOT) for path in ROOT.glob("configs/*.py")}
    assert {path.relative_to(site) for path in site.rglob("*.py")} == modules
    assert (site / "hdm_jax" / "py.typed").exists()
    assert (site / "hdm_jax" / "bundled" / "fashion_mnist.npz").stat().st_size <= 5_000_000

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
