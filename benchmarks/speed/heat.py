"""Times the heat arithmetic."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import hdm_jax
from benchmarks import workloads
from benchmarks.timing import Row, Table, alternate, ratio_row
from hdm_jax import devices


def share(rounds: int) -> Table:
    """Times each step with and without its network, for an upper bound on heat's share."""
    batches = {"cifar10_tiny": 16, "cifar10": 8, "lsun_church": 1}
    rows = [row for name, batch in batches.items() for row in _shares(name, batch, rounds)]
    return Table("Heat as a share of a step", "%", rows)


def against_dense(rounds: int) -> Table:
    rows = [ratio_row(f"{side}²", _dense_and_spectral(side, rounds)) for side in (32, 64)]
    return Table("Speed-up over the dense Cholesky step", "×", rows)


def _shares(name: str, batch: int, rounds: int) -> list[Row]:
    spec = workloads.make_spec(name, train={"batch_size": batch})
    mesh, steps = devices.mesh_for_batch(batch), 2
    images = workloads.random_images(spec, mesh)
    n = devices.global_batch(np.arange(1, batch + 1, dtype=np.int32), mesh)

    @jax.jit
    def sampler_alone(key: jax.Array, indices: jax.Array) -> jax.Array:
        shape = images.shape
        return hdm_jax.generate(
            spec.process, lambda u, _: u, key, shape, "dpm++", steps, indices=indices
        )

    diffuse = jax.jit(functools.partial(hdm_jax.diffuse, spec.process))
    key, rows = jax.random.key(0), []
    for step, heat, whole in [
        ("sampling", lambda: sampler_alone(key, n), lambda: workloads.sampling(spec, steps)),
        ("training", lambda: diffuse(images, n, images), lambda: workloads.training(spec)),
    ]:
        seconds = alternate({"heat": heat, "whole": whole()}, rounds)
        rows.append(ratio_row(f"{name}, {step}, batch {batch}", seconds, scale=100))
    return rows


def _step_arguments(side: int) -> tuple:
    process = hdm_jax.heat_process(hdm_jax.heat_operator((side, side)))
    u, noise_hat, z = np.random.default_rng(0).normal(size=(3, 1, side, side, 3))
    return jax.device_put((process, u, 500, noise_hat, z))


def _dense_and_spectral(side: int, rounds: int) -> dict[str, np.ndarray]:
    """Times lines 4 and 5 of Algorithm 2 both ways. The dense way gets Cₙ, Dₙ and Σₙ for free."""
    process, u, n, noise_hat, z = _step_arguments(side)
    spectral = jax.jit(hdm_jax.reverse_step)
    pixels = jnp.eye(side**2).reshape(-1, side, side, 1)
    C, D, L = (
        spectral(process, a * pixels, n, b * pixels, c * pixels).reshape(side**2, -1).T
        for a, b, c in np.eye(3)
    )

    @jax.jit
    def dense(matrices: tuple[jax.Array, ...], *images: jax.Array) -> jax.Array:
        (C, D, Sigma), (u, noise_hat, z) = matrices, (x.reshape(-1, 3) for x in images)
        return C @ u + D @ noise_hat + jax.lax.linalg.cholesky(Sigma, symmetrize_input=False) @ z

    matrices = (C, D, L @ L.T)
    if not jnp.isfinite(dense(matrices, u, noise_hat, z)).all():
        raise FloatingPointError("The dense factorisation failed, so its time means nothing.")
    sides = {
        "dense": lambda: dense(matrices, u, noise_hat, z),
        "spectral": lambda: spectral(process, u, n, noise_hat, z),
    }
    return alternate(sides, rounds)
