import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def sea():
    """Makes daily temperatures of a globe of 6×8 cells."""

    def make(count=12, name="sst", units="K", first="2004-02-24", seed=0, calendar="standard"):
        values = 290 + np.random.default_rng(seed).normal(size=(count, 6, 8)).astype("f4")
        days = {"units": f"days since {first}", "calendar": calendar}
        return xr.Dataset(
            {name: (("time", "lat", "lon"), values, {"units": units})},
            {
                "time": ("time", np.arange(count), days),
                "lat": ("lat", 40.1 + np.arange(6), {"units": "degrees_north"}),
                "lon": ("lon", 22.5 + 45 * np.arange(8), {"units": "degrees_east"}),
            },
            {"licence": "CC BY 4.0"},
        )

    return make


@pytest.fixture
def folder(tmp_path_factory):
    """Saves data sets as the files 0.nc, 1.nc and so on, and returns their new folder."""

    def save(*datasets):
        path = tmp_path_factory.mktemp("fields")
        for number, dataset in enumerate(datasets):
            dataset.to_netcdf(path / f"{number}.nc")
        return path

    return save
