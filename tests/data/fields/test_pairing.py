"""Given fields, earlier states, and the part that is held out."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hdm_jax import open_dataset
from hdm_jax.data.fields import History, field_table, measure_fields
from hdm_jax.errors import InputError


def column(table, name):
    return np.stack([table.row(row)[name] for row in range(len(table))])


def halved(data):
    return data.coarsen(dict.fromkeys(data.sst.dims[-2:], 2)).mean(keep_attrs=True)


def counting(**sizes):
    """Fields that each hold their own number."""
    numbers = np.arange(np.prod(list(sizes.values())), dtype="f4").reshape(*sizes.values(), 1, 1)
    return xr.DataArray(numbers * np.ones((2, 3), "f4"), dims=(*sizes, "y", "x"), name="u")


def numbers(table, rows, name="image"):
    return column(table, name)[rows, 0, 0].squeeze().tolist()


def test_given_fields_are_paired_by_date_and_place(sea):
    fine = sea()
    coarse = halved(fine)
    other = coarse.assign_coords(lon=(coarse.lon + 180) % 360 - 180).sortby("lon")
    other = other.isel(time=slice(None, None, -1), lat=slice(None, None, -1))
    assert_array_equal(column(field_table(fine, given=other), "given")[..., 0], coarse.sst)
    strided = fine.isel(lat=slice(None, None, 2), lon=slice(None, None, 2))
    assert_array_equal(column(field_table(fine, given=strided), "given")[..., 0], strided.sst)
    with pytest.raises(InputError, match="grid of the given fields"):
        field_table(fine, given=coarse.assign_coords(lat=coarse.lat - 70))


def test_calendars_pair_by_their_dates(sea):
    no_leap = sea(name="wind", calendar="noleap")
    with pytest.raises(InputError, match="no field for date 2004-02-29"):
        field_table(sea(), given=no_leap)
    table = field_table(sea().drop_isel(time=5), given=no_leap)
    assert_array_equal(column(table, "given")[..., 0], no_leap.wind[:11])


def test_two_dimensional_coordinates_count(sea):
    j, i = np.mgrid[:6, :8]
    fine = sea().drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    fine.coords["XLAT"] = ("j", "i"), 40 + j + 0.1 * i, {"units": "degrees_north"}
    fine.coords["XLONG"] = ("j", "i"), i - 0.1 * j, {"units": "degrees_east"}
    coarse = halved(fine)
    table = field_table(fine, given=coarse.isel(j=slice(None, None, -1)))
    assert_array_equal(column(table, "given")[..., 0], coarse.sst)
    with pytest.raises(InputError, match="XLONG"):
        field_table(fine, given=coarse.assign_coords(XLONG=coarse.XLONG + 120))


def test_a_given_variable_keeps_its_units_between_files(sea, folder):
    def year(number, units):
        return sea(2, first=f"{number}-01-01").assign(wind=("time", [1, number], {"units": units}))

    table = field_table(folder(year(2000, "m s**-1"), year(2001, "m/s")), given="wind")
    assert column(table, "given").ravel().tolist() == [1, 2000, 1, 2001]
    with pytest.raises(InputError, match="units knots, and m/s"):
        field_table(folder(year(2000, "m/s"), year(2001, "knots")), given="wind")


def test_numbers_are_paired_by_date_too(sea):
    speeds = sea().time.copy(data=np.arange(12.0)).drop_attrs(deep=False).rename("speed")[::-1]
    assert column(field_table(sea(), given=speeds), "given").ravel().tolist() == list(range(12))


def test_each_simulation_has_its_own_static_variables(folder):
    runs = [
        xr.Dataset({"u": counting(time=3), "floor": counting() + n, "Re": 10.0 * n}) for n in (1, 2)
    ]
    table = field_table(folder(*runs), given="floor,Re")
    assert numbers(table, slice(None), "given") == [[1, 10]] * 3 + [[2, 20]] * 3


def test_the_last_block_of_time_is_held_out(sea, folder):
    data = sea(20)
    table = field_table(folder(data.isel(time=slice(10, None)), data.isel(time=slice(14))))
    train, held = table.hold_out(3)
    assert len(train) == 17
    assert_array_equal(column(table, "image")[held, ..., 0], data.sst[17:])
    members = counting(member=4, time=5).assign_coords(time=data.time[:5])
    assert field_table(members).hold_out(3)[1].tolist() == [4, 9, 14, 19]


def test_a_data_set_has_the_pairs_the_place_and_the_last_days(sea, folder):
    fine = sea().isel(lat=slice(5), lon=slice(7))
    coarse = fine.coarsen(lat=2, lon=2, boundary="pad").mean()
    options = {"standardise": True, "held_out": 2, "part": "held_out"}
    dataset = open_dataset(folder(fine), (5, 7, 1), given=folder(coarse), **options)
    assert_array_equal([dataset.record(i).image[..., 0] for i in range(2)], fine.sst[10:])
    assert_array_equal([dataset.record(i).given[..., 0] for i in range(2)], coarse.sst[10:])
    assert dataset.metadata["dimensions"][1]["coordinates"] == fine.lon.values.tolist()


def test_whole_runs_are_held_out(folder):
    runs = counting(case=4, time=5).assign_coords(time=0.1 * np.arange(5))
    for source in (runs, runs.transpose("time", ...), folder(*runs)):
        table = field_table(source)
        assert sorted(numbers(table, table.hold_out(3)[1])) == [15, 16, 17, 18, 19]
    with pytest.raises(InputError, match="nothing to train on"):
        field_table(runs).hold_out(16)


def test_a_window_crosses_no_gap_run_or_held_out_block():
    gapped = counting(time=10).assign_coords(time=[0, 1, 2, 3, 6, 7, 8, 9, 10, 11])
    table = field_table(gapped, history=2)
    assert numbers(table, slice(None)) == [2, 3, 6, 7, 8, 9]
    train, held = table.hold_out(1)
    assert numbers(table, train, "given") == [[0, 1], [1, 2], [4, 5]]
    assert numbers(table, held, "given") == [7, 8]
    table = field_table(counting(time=3, member=2), history=2)
    assert numbers(table, slice(None), "given") == [[0, 2], [1, 3]]
    for source, message in [
        (counting(sample=4), "several times"),
        (gapped[:5], "5 fields in a row"),
    ]:
        with pytest.raises(InputError, match=message):
            field_table(source, history=4)


@pytest.mark.parametrize(
    ("frequency", "count", "calendar", "clock"),
    [
        ("6h", 7, "standard", []),
        ("6h", 9, "standard", ["day"]),
        ("6h", 9, "360_day", ["day"]),
        ("MS", 26, "standard", ["year"]),
        ("MS", 26, "noleap", ["year"]),
    ],
)
def test_a_forecast_is_given_what_training_was(frequency, count, calendar, clock):
    times = xr.date_range(
        "2004-02-28" if frequency == "6h" else "2004-01", None, count, frequency, calendar=calendar
    )
    data = xr.Dataset({"u": counting(time=count), "floor": counting() + 7}, {"time": times})
    data["forcing"] = "time", -np.arange(count, dtype="f4")
    table = field_table(data, given="floor,forcing", history=2)
    history = History.of(json.loads(json.dumps(table.given_metadata)))
    assert history.clock == clock and len(table) == count - 2
    units = measure_fields(column(table, "image"), table.metadata)
    states, dates = history.start(units, data.isel(time=slice(-2)))
    later = history.times_after(dates, 2)
    assert (
        later.values.tolist() == data.time.values[-2:].tolist()
        or (later == data.time.values[-2:]).all()
    )
    given = np.concatenate([*states, history.forcing(data, later, (2, 3))[0]], axis=-1)
    assert_array_equal(given, table.row(count - 4)["given"])
    assert given[0, 0, :4].tolist() == [count - 4, count - 3, 7, 2 - count]
    with pytest.raises(InputError, match="apart"):
        history.start(units, data.isel(time=[0, 3]))


def test_the_clock_goes_round_once_a_day():
    data = counting(time=12).assign_coords(time=xr.date_range("2020-01-01", periods=12, freq="6h"))
    clock = column(field_table(data, history=1), "given")[:4, 0, 0, 1:]
    assert_allclose(clock, [[1, 0], [0, -1], [-1, 0], [0, 1]], atol=1e-6)


def test_matching_by_place_pairs_lagged_fields_and_keeps_members_that_share_dates(sea, folder):
    days = sea()
    now, before = days.isel(time=slice(1, None)), days.isel(time=slice(-1))
    with pytest.raises(InputError, match=r"in order, data\.match='place'"):
        open_dataset(now, (6, 8, 1), standardise=True, given=before)
    lagged = open_dataset(now, (6, 8, 1), standardise=True, given=before, match="place")
    assert_array_equal(lagged.record(3).given[..., 0], days.sst[3])
    members = open_dataset(folder(days, sea(seed=1)), (6, 8, 1), standardise=True, match="place")
    assert_array_equal(members[12][0][..., 0], sea(seed=1).sst[0])
