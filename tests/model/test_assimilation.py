import jax
import numpy as np
import pandas as pd
import pytest
from linear_models import LATITUDES, LONGITUDES, linear_model, smooth_noise, weather

from hdm_jax import InputError, sample
from hdm_jax.model.assimilation import assimilate

KEY = jax.random.key(0)
TEMPERATURE, PRESSURE = 280 + 2 * smooth_noise(400), 1e5 + 500 * smooth_noise(400, 1)
TABLE = {
    "name": ["Leuchars", "Valley", "Marham"],
    "latitude": [55.75, 53.25, 52.5],
    "longitude": [-2.5, -3.75, 0.5],
    "t2m": [277.5, 281.25, np.nan],
    "msl": [99_500.0, np.nan, 100_250.0],
}
CLEAN = pd.DataFrame(TABLE).to_csv(index=False)


@pytest.fixture(scope="module")
def params():
    return linear_model(weather(t2m=(TEMPERATURE, "K"), msl=(PRESSURE, "Pa")))


@pytest.fixture(scope="module")
def analysis(params):
    return assimilate(params, KEY, TABLE, 0.0)


def test_members_meet_exact_stations_between_cells_and_differ_elsewhere(analysis):
    assert dict(analysis.sizes) == {"member": 8, "latitude": 5, "longitude": 7}
    assert analysis.t2m.units == "K"
    for _, station in pd.DataFrame(TABLE).iterrows():
        there = analysis.interp(latitude=station.latitude, longitude=station.longitude)
        for name, deviation in {"t2m": 2, "msl": 500}.items():
            if np.isnan(station[name]):
                assert there[name].std() > 0.2 * deviation
            else:
                np.testing.assert_allclose(there[name], station[name], atol=2e-3 * deviation)


def test_a_noisy_station_gives_the_gaussian_posterior(params):
    table = {"lat": [54], "lon": [-1], "t2m": [284]}
    members = assimilate(params, KEY, table, 1.0, 1000).t2m.values.reshape(1000, -1)
    prior = np.asarray(sample(params, KEY, 1000))[..., 0].reshape(1000, -1)
    mean, covariance, cell = prior.mean(axis=0), np.cov(prior.T), 2 * 7 + 3
    gain = covariance[cell] / (covariance[cell, cell] + 1)
    np.testing.assert_allclose(members.mean(axis=0), mean + gain * (284 - mean[cell]), atol=0.4)
    variance = covariance.diagonal() - gain * covariance[cell]
    np.testing.assert_allclose(members.var(axis=0), variance, rtol=0.25)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CLEAN.replace("\n", "\r\n") + ",,,,\r\n\r\n",
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , ").replace("latitude", "Lat").replace("t2m", "T2M"),
        CLEAN.replace("-2.5", "357.5").replace("-3.75", "356.25"),
        CLEAN.replace("msl", "msl (hPa)").replace("99500", "995").replace("100250.0", "1002.5"),
        CLEAN.replace(",,", ",NA,"),
    ],
    ids=["excel", "semicolons", "tabs", "typed", "east", "units", "NA"],
)
def test_a_file_as_people_save_it_gives_the_same_analysis(params, analysis, tmp_path, text):
    (path := tmp_path / "stations.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(assimilate(params, KEY, path, 0).to_array(), analysis.to_array())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("53.25", "43.25", "Valley in line 3 .* latitude 43.25, longitude -3.75, outside"),
        ("0.5,", "170.5,", "Marham in line 4 .* outside"),
        ("53.25", "", "Valley .* has no place"),
        ("277.5", "4.5", r"Leuchars .* t2m = 4.5, far from .* \(degC\)"),
        ("277.5", "-999", "Leuchars .* far from"),
        ("277.5", "mild", "Leuchars .* 'mild' as its t2m"),
        ("99500.0", '"99,500"', "'99,500' as its msl"),
        ("t2m,msl", "temp,pressure", "for t2m or msl.* Its columns are name, latitude"),
        ("t2m", "t2m (m/s)", "cannot be converted to the model's K"),
        ("msl", "t2m", "several columns t2m"),
        ("longitude", "east", "needs the columns latitude and longitude"),
        ("name", "time", "several times"),
        ("Valley", "Valley,Wales", "cannot be read"),
        (CLEAN, "", "cannot be read"),
        (CLEAN, "lat,lon,t2m", "has no stations"),
    ],
)
def test_a_bad_table_names_the_cause(params, tmp_path, old, new, message):
    (path := tmp_path / "stations.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        assimilate(params, KEY, path, 0)


def test_variables_of_different_units_need_a_noise_each(params):
    with pytest.raises(InputError, match="noise for each of t2m, msl"):
        assimilate(params, KEY, TABLE, 0.5)
    analysis = assimilate(params, KEY, TABLE, {"t2m": 0, "msl": 400})
    spread = analysis.interp(latitude=55.75, longitude=-2.5).std()
    assert spread.t2m < 0.01 and spread.msl > 100


def test_a_station_may_lie_across_the_seam_of_a_globe():
    params = linear_model(weather(360 / 7 * np.arange(7), t2m=(TEMPERATURE, "K")))
    fields = assimilate(params, KEY, {"lat": [54], "lon": [-90 / 7], "t2m": [283]}, 0).t2m
    np.testing.assert_allclose(0.75 * fields[:, 2, 0] + 0.25 * fields[:, 2, 6], 283, atol=0.01)


def test_a_coastal_station_measures_the_sea_on_a_curved_grid():
    sea = np.where(LONGITUDES > 0.5, np.nan, TEMPERATURE)
    fields = weather(sst=(sea, "K")).rename(latitude="j", longitude="i").drop_vars(["j", "i"])
    north, east = LATITUDES[:, None] + 0.25 * LONGITUDES, LONGITUDES + 0 * LATITUDES[:, None]
    params = linear_model(fields.assign_coords(lat=(("j", "i"), north), lon=(("j", "i"), east)))
    table = {"lat": [54.125, 53.75], "lon": [0.5, -3], "sst": [283, 279]}
    sst = assimilate(params, KEY, table, 0).sst.values
    np.testing.assert_allclose(sst[:, 2, 4], 283, atol=0.05)
    np.testing.assert_allclose(sst[:, 1:3, 1].mean(axis=1), 279, atol=0.05)
    assert np.isnan(sst[..., 5:]).all()
    for place, message in [((54.5, 2), "such as land"), ((-54, 180), "outside")]:
        with pytest.raises(InputError, match=message):
            assimilate(params, KEY, {"lat": place[:1], "lon": place[1:], "sst": [280]}, 0)
