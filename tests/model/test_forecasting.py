import jax
import numpy as np
import pytest
import scoringrules
import xarray as xr
from linear_models import linear_model, smooth_noise, weather

from hdm_jax import InputError
from hdm_jax.data import open_dataset
from hdm_jax.evaluation.forecasts import score_forecasts
from hdm_jax.model.forecasting import calibrated_temperature, forecast, hindcasts

KEY = jax.random.key(0)


def autoregression(kicks, forcing=0):
    """Each state is 0.9 of the one before, plus a kick and the forcing."""
    states = kicks + forcing
    for time in range(1, len(states)):
        states[time] += 0.9 * states[time - 1]
    return states


def data(count=600, seed=0, kick=1.0):
    return weather(t2m=(280 + autoregression(kick * smooth_noise(count, seed)), "K"))


def as_dataset(fields, **opening):
    return open_dataset(fields, (5, 7, 1), standardise=True, history=2, **opening)


DATA = data()


@pytest.fixture(scope="module")
def params():
    return linear_model(DATA, history=2)


def test_a_forecast_goes_on_from_the_last_time_with_the_true_mean_and_spread(params):
    start = DATA.isel(time=slice(100, 110))
    ahead = forecast(params, KEY, start, 3, 400).t2m
    assert ahead.dims == ("time", "member", "latitude", "longitude") and ahead.units == "K"
    np.testing.assert_array_equal(ahead.time, DATA.time[110:113])
    for lead, members in enumerate(ahead, 1):
        expected = 280 + 0.9**lead * (start.t2m[-1].values - 280)
        assert abs(members.mean("member") - expected).mean() < 0.15 * lead
        assert members.var("member").mean() == pytest.approx((1 - 0.81**lead) / 0.19, rel=0.15)


def test_a_longer_and_larger_forecast_extends_a_smaller(params):
    small = forecast(params, KEY, DATA, 1, 4)
    large = forecast(params, KEY, DATA.isel(latitude=slice(None, None, -1)), 4, 8, batch_size=4)
    xr.testing.assert_allclose(large.isel(time=[0], member=slice(4)), small)


def test_further_steps_compile_nothing(params, caplog):
    forecast(params, KEY, DATA, 1, 4)
    with jax.log_compiles():
        forecast(params, KEY, DATA, 4, 4)
    assert "Compiling" not in caplog.text


def test_a_forcing_is_taken_at_each_time_that_is_forecast():
    heating = 5 * smooth_noise(300, 1)
    fields = weather(t2m=(280 + autoregression(smooth_noise(300), heating), "K"), q=(heating, "K"))
    fields["time"] = 0.5 * np.arange(300)
    params, start = linear_model(fields, history=1, given="q"), fields.isel(time=[200])
    ahead = forecast(params, KEY, start, 3, given=fields)
    np.testing.assert_array_equal(ahead.time, [100.5, 101, 101.5])
    assert abs(ahead.t2m.mean("member") - fields.t2m).mean() < 2
    with pytest.raises(InputError, match=r"101\.5"):
        forecast(params, KEY, start, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": DATA.isel(time=[0])}, "starts from 2 states"),
        ({"start": DATA.isel(time=[0, 2])}, "starts from 2 states"),
        ({"steps": 0}, "steps must be"),
        ({"members": 0}, "members must be"),
        ({"given": DATA}, "Leave out given"),
    ],
)
def test_bad_input_names_the_cause(params, arguments, message):
    with pytest.raises(InputError, match=message):
        forecast(params, KEY, **{"start": DATA, "steps": 1} | arguments)


def test_a_model_without_a_history_does_not_forecast():
    with pytest.raises(InputError, match=r"data\.history"):
        forecast(linear_model(DATA), KEY, DATA, 1)


def test_hindcasts_stay_within_one_run_of_the_models_step(params):
    numbers = np.arange(10)[:, None] + [0, 100]
    runs = DATA.isel(time=slice(10)) * 0 + xr.DataArray(numbers, dims=("time", "member"))
    cases = hindcasts(params, as_dataset(runs), 99, 3)
    assert len(cases) == 12
    for case in cases:
        values = [*case.before[0, 0], *(truth[0, 0, 0] for truth in case.truth())]
        np.testing.assert_array_equal(np.diff(values), [1, 1, 1, 1])
    with pytest.raises(InputError, match="step is 1:00:00, and these fields are 2:00:00 apart"):
        hindcasts(params, as_dataset(DATA.isel(time=slice(0, 40, 2))), 1, 1)


@pytest.mark.parametrize("kick", [1.0, 2.0])
def test_calibration_finds_how_much_wilder_the_later_days_are(params, kick):
    later = as_dataset(data(200, 1, kick))
    assert calibrated_temperature(params, later) == pytest.approx(kick, rel=0.15)


def test_scores_agree_with_scoringrules_and_rank_the_baselines(params, tmp_path):
    later, plot = as_dataset(data(14, 1)), tmp_path / "forecasts.png"
    scores = score_forecasts(params, later, KEY, 4, 4, plot, training=as_dataset(DATA))
    scores = {score.metric: score.value for score in scores}
    cases = hindcasts(params, later, 4, 24)
    members = np.array([list(case.drawn(params, KEY, 4))[1] for case in cases], float)
    truth = np.array([list(case.truth())[1] for case in cases], float)
    crps = scoringrules.crps_ensemble(truth, np.moveaxis(members, 1, -1), estimator="fair")
    assert scores["CRPS at 2 h, t2m"] == pytest.approx(crps.mean(), rel=1e-4)
    error = np.sqrt(((members.mean(axis=1) - truth) ** 2).mean())
    assert scores["RMSE at 2 h, t2m"] == pytest.approx(error, rel=1e-4)
    spread = np.sqrt(1.25 * members.var(axis=1, ddof=1).mean())
    assert scores["Spread over error at 2 h, t2m"] == pytest.approx(spread / error, rel=1e-4)
    moved = abs(truth - [case.before[..., 1:] for case in cases]).mean()
    assert scores["CRPS at 2 h, t2m, persistence"] == pytest.approx(moved, rel=1e-4)
    # This model is its linear part.
    assert scores["CRPS at 2 h, t2m, linear part"] == pytest.approx(crps.mean(), rel=0.01)
    assert scores["CRPS at 1 h, t2m"] < scores["CRPS at 1 h, t2m, climatology"]
    assert "CRPS at 6 h, t2m" in scores and plot.stat().st_size
