"""Models of fields that are their spectrum alone, so that they need no training."""

import flax.linen as nn
import jax
import numpy as np
import xarray as xr

from hdm_jax import Params, load_config
from hdm_jax.config import resolve
from hdm_jax.data.fields import field_table, measure_fields
from hdm_jax.data.table import GIVEN, IMAGE
from hdm_jax.diffusion.spectrum import measure_spectrum
from hdm_jax.model.building import build_spec
from hdm_jax.networks import as_network

LATITUDES, LONGITUDES = 56.0 - np.arange(5), np.arange(-4.0, 3.0)


class Silent(nn.Module):
    """A network that adds nothing to the Wiener filter."""

    channels: int

    @nn.compact
    def __call__(self, x, n, labels=None, train=False):
        return nn.Dense(self.channels, kernel_init=nn.initializers.zeros)(x)


def smooth_noise(count, seed=0, shape=(5, 7)):
    """Gaussian fields of unit variance."""
    cells = np.indices(shape).reshape(2, -1).T
    covariance = np.exp(-np.linalg.norm(cells[:, None] - cells, axis=-1) / 3)
    drawn = np.random.default_rng(seed).multivariate_normal(0 * cells[:, 0], covariance, count)
    return drawn.reshape(count, *shape).astype(np.float32)


def weather(longitude=LONGITUDES, **variables):
    """Hourly fields. Each variable is its values and their units."""
    count = len(next(iter(variables.values()))[0])
    times = np.datetime64("2019-03-01", "ns") + np.arange(count) * np.timedelta64(1, "h")
    coords = {"time": times, "latitude": LATITUDES, "longitude": longitude}
    return xr.Dataset(
        {name: (list(coords), v, {"units": units}) for name, (v, units) in variables.items()},
        coords,
    )


def linear_model(source, **opening):
    table = field_table(source, **opening)

    def measured(column, metadata):
        fields = np.stack([table.columns[column].read(row) for row in range(table.count)])
        units = measure_fields(fields, metadata)
        return units, units.to_model(fields)

    (units, u), parts, given = measured(IMAGE, table.metadata), {}, None
    if GIVEN in table.columns:
        given_units, given = measured(GIVEN, table.given_metadata)
        parts = {"given_units": given_units, "given_shape": given.shape[1:]}
    config = load_config("cifar10_fast")
    fields = load_config("fields")
    config.update({"diffusion": fields.diffusion, "sample": fields.sample})
    config.data.update(image_size=u.shape[1:3], channels=u.shape[3], standardise=True, flip=False)
    config.heat.steps, config.model.patch = 0.0, 1
    spectrum = measure_spectrum(u, given=given, floor=1e-6)
    network = as_network(Silent(u.shape[3]))
    spec = build_spec(resolve(config), spectrum=spectrum, units=units, network=network, **parts)
    return Params(spec.init(jax.random.key(0)), spec)
