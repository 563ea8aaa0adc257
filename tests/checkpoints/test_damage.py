import json
import shutil

import numpy as np
import pytest
from support import flat, rows, tiny_config

from hdm_jax import InputError, load, train
from hdm_jax.checkpoints import FORMAT_VERSION, saved_steps


def rewrite(files, change):
    files = [path for path in files if path.is_file()]
    assert files
    for path in files:
        path.write_bytes(change(path.read_bytes()))


def cut(data):
    return data[: len(data) // 2]


def flip_bits(data):
    return bytes(byte ^ (index % 500 == 250) for index, byte in enumerate(data))


def swap_in_older_weights(step):
    """Valid Orbax files with the wrong contents, which only the checksum can tell."""
    shutil.rmtree(step / "ema")
    shutil.copytree(step.parent / "4" / "ema", step / "ema")


DAMAGE = {
    "truncated arrays": lambda step: rewrite(step.glob("ema/**/d/*"), cut),
    "flipped bits": lambda step: rewrite(step.glob("ema/**/d/*"), flip_bits),
    "wrong values": swap_in_older_weights,
    "missing tree": lambda step: shutil.rmtree(step / "ema"),
    "truncated description": lambda step: rewrite(step.glob("description/metadata"), cut),
    "emptied": lambda step: rewrite(step.rglob("*"), lambda _: b""),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_load_falls_back_to_the_checkpoint_before(workdir, caplog, damage):
    DAMAGE[damage](workdir / "ckpt" / "6")
    params = load(workdir)
    assert "Skipping the damaged checkpoint" in caplog.text
    assert saved_steps(workdir) == [4, 6]
    shutil.rmtree(workdir / "ckpt" / "6")
    np.testing.assert_array_equal(flat(params), flat(load(workdir)))


def test_training_redoes_the_lost_steps_and_keeps_the_damaged_files(trained, workdir):
    rewrite(workdir.glob("ckpt/6/training/**/d/*"), cut)
    np.testing.assert_array_equal(flat(train(tiny_config(), workdir)), flat(trained[1]))
    assert [row["step"] for row in rows(workdir)] == [2, 4, 6]
    assert len(list(workdir.glob("ckpt/damaged-6-*/6/ema"))) == 1


def test_a_run_with_only_damaged_checkpoints_is_not_restarted(workdir):
    for step in ("4", "6"):
        DAMAGE["missing tree"](workdir / "ckpt" / step)
    with pytest.raises(InputError, match=r"Every checkpoint .* is damaged"):
        train(tiny_config(), workdir)
    assert saved_steps(workdir) == [4, 6]


def test_a_newer_format_is_not_mistaken_for_damage(workdir):
    path = workdir / "ckpt" / "6" / "description" / "metadata"
    path.write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(InputError, match="Upgrade hdm-jax"):
        load(workdir)
