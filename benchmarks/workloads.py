"""The product's own sampling and training steps, on random weights and images."""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

import hdm_jax
from hdm_jax import devices
from hdm_jax.config import resolve
from hdm_jax.model.building import build_spec
from hdm_jax.model.spec import ModelSpec
from hdm_jax.training.state import state_layout
from hdm_jax.training.step import CompiledStep


def make_spec(name: str, classes: int = 0, **sections: dict[str, Any]) -> ModelSpec:
    config = hdm_jax.load_config(name)
    config.update(sections)
    return build_spec(resolve(config), tuple(map(str, range(classes))))


def random_images(spec: ModelSpec, mesh: Mesh) -> jax.Array:
    shape = (spec.config.train.batch_size, *spec.image_shape)
    images = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)
    return devices.global_batch(images, mesh)


def sampling(spec: ModelSpec, steps: int) -> Callable[[], Any]:
    """Returns a function that draws one batch of `train.batch_size` images."""
    params, batch = hdm_jax.Params(_filled(spec.weight_shapes), spec), spec.config.train.batch_size
    key = jax.random.key(0)
    return lambda: hdm_jax.sample(params, key, batch, "dpm++", steps, batch_size=batch)


def training(spec: ModelSpec) -> Callable[[], Any]:
    mesh = devices.mesh_for_batch(spec.config.train.batch_size)
    layout = state_layout(spec, mesh)
    step, state, images = CompiledStep(layout, mesh), _filled(layout), random_images(spec, mesh)
    labels = devices.global_batch(np.zeros(len(images), np.int32), mesh)

    def run() -> Any:
        nonlocal state
        state, _ = step(state, {"image": images, "label": labels})
        return state

    return run


@functools.cache
def product_peak() -> float:
    """Measures the FLOP/s of a large float32 matrix product, as the best of 20 tries."""
    side = 2048
    matrix, product = jax.numpy.ones((side, side)), jax.jit(jax.numpy.matmul)
    times = timeit.repeat(lambda: product(matrix, matrix).block_until_ready(), number=1, repeat=20)
    return 2 * side**3 / min(times)


def _filled(shapes: Any) -> Any:
    random = np.random.default_rng(0)

    def fill(leaf: jax.ShapeDtypeStruct) -> jax.Array:
        values = np.asarray(0.01 * random.random(leaf.shape, np.float32), leaf.dtype)
        return jax.device_put(values, leaf.sharding)

    return jax.tree.map(fill, shapes)
