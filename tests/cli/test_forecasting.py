import jax
import pytest
import xarray as xr
from linear_models import linear_model, smooth_noise, weather
from support import failure

from hdm_jax import assimilate, cli, forecast

DATA = weather(t2m=(280 + smooth_noise(60), "K"))


@pytest.fixture
def use_model(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def use(params):
        monkeypatch.setattr(cli.forecasting, "given_model", lambda _: params)
        return params

    return use


def test_forecast_writes_what_the_function_returns(use_model):
    params = use_model(linear_model(DATA, history=2))
    DATA.to_netcdf("latest.nc")
    cli.main(["forecast", "--model=run", "--steps=3", "--members=2", "--seed=1", "latest.nc"])
    expected = forecast(params, jax.random.key(1), DATA, 3, 2)
    xr.testing.assert_equal(xr.load_dataset("forecast_000.nc"), expected)
    assert "--members must be" in failure("forecast", "--model=run", "--members=0", "latest.nc")


def test_assimilate_writes_what_the_function_returns(use_model, tmp_path):
    params, table = use_model(linear_model(DATA)), tmp_path / "stations.csv"
    table.write_text("lat,lon,t2m\n54.5,-1.25,281\n")
    cli.main(["assimilate", "--model=run", "--noise=t2m=0.5", "--out=now.nc", str(table)])
    expected = assimilate(params, jax.random.key(0), table, 0.5)
    xr.testing.assert_equal(xr.load_dataset("now.nc"), expected)
