"""The data and the config of the run of fields that is frozen in `version_3/fields`."""

import numpy as np
import xarray as xr

import hdm_jax


def lagged_config(steps):
    """Writes each day and, as its given field, the day before, into the current folder."""
    values = 290 + np.random.default_rng(0).normal(size=(41, 4, 4)).astype("f4")
    days = xr.Dataset(
        {"sst": (("time", "lat", "lon"), values, {"units": "K"})},
        {"time": ("time", np.arange(41), {"units": "days since 2000-01-01"})},
    )
    days.isel(time=slice(1, None)).to_netcdf("now.nc")
    days.isel(time=slice(-1)).to_netcdf("before.nc")
    config = hdm_jax.load_config("fields")
    config.data.update(source="now.nc", given="before.nc")
    config.model.update(channels=4, multipliers=(1,), groups=1, dropout=0.0)
    config.train.update(steps=steps, batch_size=1, optimiser="adam", final_decay=0.0)
    config.train.update(warmup_steps=0, log_every=1, sample_every=0, validate_every=0)
    return config
