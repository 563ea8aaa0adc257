import subprocess
import sys

import jax
import numpy as np
import pytest
from PIL import Image
from support import ROOT, failure, finish, flat, start

import hdm_jax
from hdm_jax import cli
from hdm_jax.config import override
from hdm_jax.data.sources.tfds import import_fault


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("heat.K=-0.1", "heat.K must be a number in [0, 0.25)"),
        ("heat.K=0.25", "heat.K must be a number in [0, 0.25)"),
        ("heat.K=0,05", "heat.K must be a number"),
        ("heat.theta=1.1", "heat.theta must be a number in [0, 1]"),
        ("heat.boundary=neuman", "heat.boundary must be one of neumann, neumann_cell, dirichlet"),
        ("heat.thetta=1", "Did you mean 'heat.theta'?"),
        ("heat.steps=1000", "The gain is too large"),
        ("train.batch_size=0", "train.batch_size must be a whole number of at least 1"),
        ("train.steps=many", "train.steps must be a whole number"),
        ("train.accumulate=5", "train.accumulate must divide train.batch_size"),
        ("train.loss=l1", "train.loss must be one of simple, elbo"),
        ("train.learning_rate=0", "train.learning_rate must be a number in (0, inf)"),
        ("model.channels=30", "model.channels must be a multiple of --config.model.groups"),
        ("model.dtype=float16", "model.dtype must be one of float32, bfloat16"),
        ("model.remat=maybe", "model.remat must be True or False"),
        ("sample.steps=0", "sample.steps must be a whole number from 1 to 1000"),
        ("data.channels=0", "--config.data.channels must be a whole number from 1 to 1024"),
        ("data.image_size=1", "--config.data.image_size must be a whole number of at least 2"),
        ("data.source=./missing", "data.source"),
        ("data.source=empty", "data.source"),
    ],
)
def test_bad_settings_give_one_message_before_anything_compiles(setting, message, tmp_path, caplog):
    (tmp_path / "empty").mkdir()
    with jax.log_compiles():
        printed = failure("--config=digits", f"--config.{setting}")
    assert message in printed
    assert "Compiling" not in caplog.text
    assert not (tmp_path / "runs").exists()

    config = hdm_jax.load_config("digits")
    with pytest.raises((ValueError, FileNotFoundError)) as raised:
        override(config, *setting.split("="))
        hdm_jax.train(config, "runs")
    assert "--" not in str(raised.value)
    assert printed.replace("--config.", "") == f"Error: {raised.value}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train"], "Give --config"),
        (["--config=digit"], "Did you mean 'digits'?"),
        (["sample"], "Give --model"),
        (["--config=digits", "--workdir=gs://bucket/run"], "Give a local path"),
        (["sample", "--config=digits"], "There is no checkpoint in runs/digits"),
        (["sample", "--workdir=.", "--num=0"], "--num must be"),
        (["--config=digits", "--process_id=0"], "together"),
        (["--config=lsun_church"], "--config.data.source"),
        (["--config=imagenet256"], "--config.data.manual_dir"),
    ],
)
def test_bad_commands_say_what_to_do(arguments, message):
    if "manual_dir" in message and import_fault():
        pytest.skip("TFDS cannot be imported, as on Colab, which has a message of its own")
    assert message in failure(*arguments)


def test_a_real_process_fails_without_a_traceback():
    assert "gain is too large" in finish(start("--config=digits", "--config.heat.steps", 1000), 1)


def test_help_lists_commands_configs_and_fields(capsys):
    assert failure("--help") == failure("train", "--help") == 0
    printed = capsys.readouterr().out
    for word in ("sample", "export", "imagenet256", "heat.K=0.095", "--workdir", "40% of"):
        assert word in printed


def test_train_ends_by_saying_where_things_are(workdir, capsys):
    cli.main([f"--config={workdir / 'config.json'}"])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "Trained to step 6."
    assert lines[-1] == f"Samples:     {workdir / 'samples.png'}"


def test_sample_writes_the_images_of_the_python_call(trained, workdir):
    command = ["sample", f"--workdir={workdir}", "--num=4", "--labels=3,7", "--seed=5"]
    cli.main(command)
    expected = hdm_jax.sample(trained[1], jax.random.key(5), labels=[3, 7, 3, 7])
    out = workdir / "generated" / "000"
    written = [hdm_jax.read_image(out / f"{i:06d}.png", (8, 8, 1)) for i in range(4)]
    np.testing.assert_allclose(written, expected, atol=0.51 / 255)
    with Image.open(out / "grid.png") as grid:
        np.testing.assert_array_equal(grid, hdm_jax.image_grid(expected))

    assert "already exists" in failure(*command, f"--out={out}")
    cli.main(command)
    assert (workdir / "generated" / "001" / "grid.png").exists()


def test_export_writes_a_model_and_overwrites_nothing(trained):
    command = ["export", f"--workdir={trained[0]}", "--out=model.npz"]
    cli.main(command)
    np.testing.assert_array_equal(flat(hdm_jax.load("model.npz")), flat(trained[1]))
    assert "already exists" in failure(*command)


def test_importing_changes_no_setting_and_touches_no_device():
    script = (
        "import sys, jax; before = dict(jax.config.values); import hdm_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert 'tensorflow' not in sys.modules;"
        "jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "3\n"


def test_a_field_given_as_a_flag_is_pointed_to(capsys):
    with pytest.raises(SystemExit):
        cli.main(["--config=digits", "--batch_size=20"])
    assert "Did you mean --config.train.batch_size?" in capsys.readouterr().err
