import json
import shutil

import numpy as np
import pytest
from support import flat, rows, tiny_config

from hdm_jax import InputError, load, train
from hdm_jax.checkpoints import FORMAT_VERSION, saved_steps


def largest_file(folder):
    return max((p for p in folder.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)


def truncate(path):
    path.write_bytes(path.read_bytes()[:100])


def flip_bits(path):
    data = np.frombuffer(path.read_bytes(), np.uint8).copy()
    data[len(data) // 2] ^= 0x10
    path.write_bytes(data.tobytes())


def array_file(tree):
    return largest_file(next(tree.glob("ocdbt.process_0")))


DAMAGE = {
    "truncated arrays": lambda step: truncate(array_file(step / "ema")),
    "flipped bit": lambda step: flip_bits(array_file(step / "ema")),
    "missing tree": lambda step: shutil.rmtree(step / "ema"),
    "truncated description": lambda step: truncate(step / "description" / "metadata"),
    "emptied": lambda step: [path.write_bytes(b"") for path in step.rglob("*") if path.is_file()],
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
    truncate(array_file(workdir / "ckpt" / "6" / "training"))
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
