"""Small models, and ways to run and compare them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import flax.linen as nn
import jax
import numpy as np
import pytest
from safetensors.numpy import save_file

from hdm_jax import Params, cli, load_config
from hdm_jax.config import resolve
from hdm_jax.model.building import build_spec

ROOT = Path(__file__).parents[1]
CLASSES = ("Ankle boot", "Bag", "Coat")
LABELLED = np.random.default_rng(0).integers(0, 256, (24, 8, 8), np.uint8), np.arange(24) % 3


class Pixelwise(nn.Module):
    """A user's own network, which compiles in a moment."""

    width: int = 8
    starts_at_zero: bool = False

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        context = n / 1000 + (0 if labels is None else labels / 10)
        h = nn.Dense(self.width)(x) + context[:, None, None, None]
        h = nn.Dropout(0.2, deterministic=not train)(nn.tanh(h))
        start = nn.initializers.normal(0 if self.starts_at_zero else 0.3)
        return nn.Dense(x.shape[-1], kernel_init=start)(h)


def tiny_config(**train):
    """Labels, flips and dropout are on, so that every source of randomness is in play."""
    config = load_config("digits")
    config.data.flip = True
    config.diffusion.schedule = "linear"
    config.model.update(channels=8, multipliers=(1,), groups=2, dropout=0.1, conditional=True)
    config.train.update(steps=6, batch_size=8, warmup_steps=2, log_every=2, checkpoint_every=4)
    config.train.update(learning_rate=2e-3, sample_every=0, grid_images=4)
    config.train.update(train)
    config.sample.update(sampler="dpm++", steps=3)
    return config


def random_weights(shapes, seed=0):
    """Unlike new weights, none of these is zero, so every layer affects the result."""
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda s: random.normal(0, 0.1, s.shape).astype(np.float32), shapes)


def random_params(config=None, class_names=CLASSES):
    spec = build_spec(resolve(config or tiny_config()), class_names)
    return Params(random_weights(spec.weight_shapes), spec)


def write_tiny_dinov2(folder, seed=0):
    """A folder with a one-block DINOv2 of random weights, for 16 patches of 56 pixels."""
    block = {"layer_scale1.lambda1": (8,), "layer_scale2.lambda1": (8,)}
    dense = [f"attention.attention.{name}" for name in ("query", "key", "value")]
    for name in [*dense, "attention.output.dense", "mlp.fc1", "mlp.fc2", "norm1", "norm2"]:
        block |= {f"{name}.weight": (8,) if "norm" in name else (8, 8), f"{name}.bias": (8,)}
    shapes = {f"encoder.layer.0.{name}": shape for name, shape in block.items()} | {
        "embeddings.cls_token": (1, 1, 8),
        "embeddings.position_embeddings": (1, 26, 8),
        "embeddings.patch_embeddings.projection.weight": (8, 3, 56, 56),
        "embeddings.patch_embeddings.projection.bias": (8,),
        "layernorm.weight": (8,),
        "layernorm.bias": (8,),
    }
    random = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    tensors = {name: random.normal(size=shape).astype("f4") for name, shape in shapes.items()}
    save_file(tensors, folder / "model.safetensors")
    sizes = {"num_attention_heads": 2, "num_hidden_layers": 1, "layer_norm_eps": 1e-6}
    (folder / "config.json").write_text(json.dumps({"model_type": "dinov2", **sizes}))
    return str(folder)


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def rows(workdir):
    return [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]


def config_flag(folder, **train):
    path = folder / "tiny.json"
    path.write_text(json.dumps(tiny_config(**train).to_dict()))
    return f"--config={path}"


def failure(*arguments):
    with pytest.raises(SystemExit) as stopped:
        cli.main(arguments)
    return stopped.value.code


def start(*arguments, devices=2, program=(ROOT / "launch.py",)):
    return subprocess.Popen(
        [sys.executable, *map(str, (*program, *arguments))],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process, status=0):
    try:
        output, _ = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output
