"""Optional: the multistep samplers at K = 0, against diffusers. Needs the `[parity]` extra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hdm_jax import generate, heat_operator, heat_process
from hdm_jax.diffusion.arrays import image_keys, image_noise
from hdm_jax.diffusion.spacing import sampling_steps

torch = pytest.importorskip("torch")
diffusers = pytest.importorskip("diffusers")

KEY, SHAPE = jax.random.key(0), (2, 4, 6, 3)
KEYS = image_keys(KEY, jnp.arange(2))
PROCESS = heat_process(heat_operator((4, 6), K=0))


def denoiser(u_n, n):
    return PROCESS.level(n).noise * (u_n - 0.3 * PROCESS.level(n).signal * jnp.sin(2 * u_n))


def tensor(array):
    return torch.tensor(np.asarray(array))


def assert_agrees(scheduler, sampler, spacing, extra=lambda n: {}):
    steps = len(scheduler.timesteps)
    assert (scheduler.timesteps + 1).tolist() == sampling_steps(PROCESS, steps, spacing).tolist()
    x = tensor(image_noise(KEYS, 0, SHAPE[1:]))
    for t in scheduler.timesteps:
        n = int(t) + 1
        x = scheduler.step(tensor(denoiser(x.numpy(), n)), t, x, **extra(n)).prev_sample
    ours = generate(PROCESS, denoiser, KEY, SHAPE, sampler, steps, False, spacing=spacing)
    np.testing.assert_allclose(ours, x, atol=2e-4)


@pytest.mark.parametrize("steps", [2, 5, 10, 200])
def test_unipc_agrees_with_its_scheduler(steps):
    scheduler = diffusers.UniPCMultistepScheduler(timestep_spacing="trailing")
    scheduler.set_timesteps(steps)
    assert_agrees(scheduler, "unipc", "uniform")


@pytest.mark.parametrize(("steps", "spacing"), [(10, "logsnr"), (25, "quadratic")])
def test_dpm_solver_sde_agrees_with_its_scheduler(steps, spacing):
    scheduler = diffusers.DPMSolverMultistepScheduler(algorithm_type="sde-dpmsolver++")
    scheduler.set_timesteps(timesteps=(sampling_steps(PROCESS, steps, spacing) - 1).tolist())

    def noise(n):
        return {"variance_noise": tensor(image_noise(KEYS, n, SHAPE[1:]))}

    assert_agrees(scheduler, "dpm++sde", spacing, noise)
