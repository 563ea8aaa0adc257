"""Two-dimensional turbulence that stirs a temperature, simulated and then learned.

python examples/turbulence.py [STEPS]

It writes the simulation to turbulence.nc, and samples of the model to turbulence.png.
"""

import sys

import jax
import numpy as np
import xarray as xr

import hdm_jax

SIDE, METRES, SECONDS = 32, 10_000.0, 4000.0  # A box 63 km wide, and the unit of time.
VISCOSITY, DRAG, FORCING, TIME_STEP = 0.006, 0.1, 1.0, 0.02


def simulate(count: int, seed: int = 0, runs: int = 30, every: int = 100) -> np.ndarray:
    """Returns `(count, 32, 32, 2)` periodic fields: vorticity in 1/s, and temperature in kelvin.

    Random stirring at wavenumbers 2 to 4 drives the flow, and a weaker random heating at the
    largest scales makes the temperature. Both are carried by the flow, and diffuse. The `runs`
    take turns, each with a field after `every` steps of the solver.
    """
    random = np.random.default_rng(seed)
    ky, kx = np.fft.fftfreq(SIDE, 1 / SIDE)[:, None], np.fft.rfftfreq(SIDE, 1 / SIDE)
    k = np.hypot(ky, kx)
    forced = np.stack([FORCING * (abs(k - 3) <= 1), 0.5 * (abs(k - 1.25) <= 0.5)])[:, None]
    decay = np.exp(-TIME_STEP * (DRAG + VISCOSITY * k**2 + 30 * (k / 16) ** 16))

    def advection(modes: np.ndarray) -> np.ndarray:
        stream = modes[0] / np.maximum(k, 1) ** 2
        u, v = np.fft.irfft2([1j * ky * stream, -1j * kx * stream])
        across, down = np.fft.irfft2([1j * kx * modes, 1j * ky * modes])
        return -np.fft.rfft2(u * across + v * down)

    modes, fields = np.zeros((2, runs, *k.shape), complex), []
    for step in range(1, 601 + every * -(-count // runs)):
        modes = decay * (modes + TIME_STEP * advection(modes + TIME_STEP / 2 * advection(modes)))
        kicks = np.fft.rfft2(random.normal(0, 5 * TIME_STEP**0.5, (2, runs, SIDE, SIDE)))
        modes += forced * kicks
        if step > 600 and (step - 600) % every == 0:
            fields.append(np.moveaxis(np.fft.irfft2(modes), 0, -1))
    return (np.concatenate(fields)[:count] * (1 / SECONDS, 2) + (0, 290)).astype(np.float32)


def as_dataset(fields: np.ndarray) -> xr.Dataset:
    place = ("x", 2 * np.pi * METRES * np.arange(SIDE) / SIDE, {"units": "m"})
    variables = {
        name: (("time", "y", "x"), fields[..., channel], {"units": units})
        for channel, (name, units) in enumerate({"vorticity": "s-1", "temperature": "K"}.items())
    }
    return xr.Dataset(variables, {"x": place, "y": ("y", *place[1:])})


if __name__ == "__main__":
    hdm_jax.tune_cpu()
    steps = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
    as_dataset(simulate(600 if steps > 100 else 30)).to_netcdf("turbulence.nc")
    config = hdm_jax.load_config("fields")
    config.data.source, config.heat.boundary = "turbulence.nc", "periodic"
    config.train.update(steps=steps, sample_every=0)
    samples = hdm_jax.sample(hdm_jax.train(config, "runs/turbulence"), jax.random.key(0), 6)
    hdm_jax.field_grid(samples, ["vorticity (1/s)", "temperature (K)"]).save("turbulence.png")
