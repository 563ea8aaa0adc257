"""What goes into a model of fields, and what comes out."""

import json

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hdm_jax.data import read_fields, write_fields
from hdm_jax.data.fields import aligner, field_table, measure_fields, resized_metadata, write_netcdf
from hdm_jax.errors import InputError


def metadata_of(data):
    return json.loads(json.dumps(field_table(data).metadata, allow_nan=False))


def codec(data):
    return measure_fields(read_fields(data), metadata_of(data))


def read(units, source):
    return units.read(source, (None, None, len(units.offset)))


def rotated(data):
    data = data.rename(lat="rlat", lon="rlon")
    data.rlat.attrs, data.rlon.attrs = (
        {"standard_name": f"grid_{n}itude"} for n in ("lat", "long")
    )
    j, i = np.mgrid[:6, :8]
    data.coords["lat"] = ("rlat", "rlon"), 40 + j + 0.1 * i, {"units": "degrees_north"}
    data.coords["lon"] = (
        ("rlat", "rlon"),
        (177 + i - 0.1 * j + 180) % 360 - 180,
        {"units": "degrees_east"},
    )
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
    data.sst.attrs.update(grid_mapping="pole", comment="Température", flags=np.int8([1, 2]))
    return data.assign(pole=((), 0, pole))


def test_results_carry_their_grid_projection_attributes_and_licence(sea, tmp_path):
    data = rotated(sea())
    values = read_fields(data)
    write_fields(tmp_path / "a.nc", iter([values[:5], values[5:]]), metadata_of(data))
    expected = data.drop_vars("time").rename(time="sample").assign_attrs(Conventions="CF-1.8")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), expected)


def test_levels_and_plain_arrays_are_written(sea, folder, tmp_path):
    air = sea().expand_dims(level=[850, 500], axis=1)
    two, ten = (
        sea(name=f"t{z}").assign_coords(height=((), z, {"positive": "up"})) for z in (2, 10)
    )
    source = folder(air, two, ten)
    write_fields(tmp_path / "a.nc", [values := read_fields(source)], metadata_of(source))
    written = xr.load_dataset(tmp_path / "a.nc")
    assert written.sst.dims == ("sample", "level", "lat", "lon")
    assert (written.level.values.tolist(), written.height, written.height_t10) == (
        [850, 500],
        2,
        10,
    )
    assert_array_equal(read_fields(tmp_path / "a.nc", like=metadata_of(source)), values)
    write_fields(tmp_path / "plain.nc", [values], None)
    assert xr.load_dataset(tmp_path / "plain.nc").channel_1.dims == ("sample", "y", "x")
    with pytest.raises(InputError, match="Every batch"):
        write_fields(tmp_path / "broken.nc", [values, values[:, :3]])
    assert not list(tmp_path.glob("*broken*")) and not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_dates_are_appended(sea, tmp_path, calendar):
    data = sea(3).expand_dims(member=2)
    data["time"] = xr.date_range("2004-02-28", periods=3, freq="1450min", calendar=calendar)
    write_netcdf(tmp_path / "a.nc", (data.isel(time=[t]) for t in range(3)), "time")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), data)


def test_an_input_is_aligned_and_its_result_is_like_it(sea, tmp_path):
    data = xr.merge([sea(), sea(name="u", units="m s-1", seed=1)], compat="equals")
    data = data.expand_dims(level=[850, 500], axis=1) + xr.DataArray(
        np.float32([0, 1]), dims="level"
    )
    data.sst.attrs["units"], data.u.attrs["units"], data.level.attrs["units"] = "K", "m s-1", "hPa"
    other = (
        data[["u", "sst"]].sortby("level").sortby("lat", ascending=False).expand_dims(member=[3, 4])
    )
    other = other.assign_coords(lon=(other.lon + 180) % 360 - 180).sortby("lon")
    other["sst"], other.u.attrs["units"] = (
        (other.sst - 273.15).assign_attrs(units="degC"),
        "m s**-1",
    )
    other["level"] = "level", 100 * other.level.values, {"units": "Pa"}
    opened = codec(data).open(other)
    assert_allclose(opened.values, np.tile(read_fields(data), (2, 1, 1, 1)), rtol=1e-6)
    saved = xr.load_dataset(opened.save(opened.values, tmp_path / "edited"))
    other["level"] = "level", [500, 850]
    xr.testing.assert_allclose(saved.sortby("level"), xr.decode_cf(other), atol=1e-4)
    assert saved.sst.units == "degC"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign_coords(level=850), r"levels \[850\]"),
        (lambda data: data.rename(sst="ssh"), "must be among ssh"),
        (lambda data: data.assign(sst=data.sst.assign_attrs(units="m")), "cannot be converted"),
        (lambda data: data.assign_coords(lat=data.lat - 70), "grid"),
        (lambda data: data.assign_coords(lon=data.lon + 22.5), "grid"),
        (lambda data: (data - 273).drop_attrs(), r"sst \(K\) has the mean 1[67]"),
        (lambda data: read_fields(data) - 273, "Convert their units"),
    ],
)
def test_other_fields_are_refused(sea, change, message):
    data = sea().assign_coords(level=500)
    with pytest.raises(InputError, match=message):
        read(codec(data), change(data))


def test_zeros_under_a_mask_are_not_other_units(sea):
    gappy = read_fields(sea()) * (np.arange(8) == 0)[:, None]
    assert_array_equal(read(codec(sea()), gappy), gappy)


def test_chosen_variables_are_converted_as_the_models_are(sea):
    like = metadata_of(xr.merge([sea(name="u", units="m"), sea(units="degC")], compat="equals"))
    assert_allclose(read_fields(sea(), "sst", like), read_fields(sea()) - 273.15, atol=1e-4)


def test_samples_of_crops_lie_nowhere_and_inputs_anywhere(sea, tmp_path):
    units = measure_fields((whole := read_fields(sea()))[:, :4, :4], metadata_of(sea()))
    assert_array_equal(read(units, sea().assign_coords(lat=sea().lat - 70)), whole)
    assert not xr.load_dataset(units.save(whole, tmp_path)).coords


def test_a_mask_moves_with_its_fields(sea):
    units, other = codec(sea()), sea().roll(lon=3, roll_coords=True).sortby("lat", ascending=False)
    assert_array_equal(units.mask_for(other, read_fields(other) > 290), read(units, other) > 290)


def test_a_grid_that_moves_has_no_place(sea):
    data = sea().drop_vars(["lat", "lon"])
    for speed, kept in [(0, ["XLAT"]), (1, [])]:
        moved = data.assign_coords(
            XLAT=(speed * data.time + data.lat + 0 * data.lon).drop_attrs().variable
        )
        assert [each["name"] for each in metadata_of(moved)["coordinates"]] == kept


def test_another_projection_is_another_place(sea):
    data = rotated(sea()).drop_vars(["lat", "lon"])
    with pytest.raises(InputError, match="grid_north_pole_latitude"):
        read(codec(data), data.assign(pole=data.pole.assign_attrs(grid_north_pole_latitude=10)))


def test_a_run_takes_only_the_data_that_it_began_with(sea):
    units = codec(data := sea())
    units.check_same(metadata_of(sea(20, units="kelvin")))
    for other in (sea(units="degC"), data.sortby("lat", ascending=False), sea(name="ssh")):
        with pytest.raises(InputError, match=r"other units|ssh"):
            units.check_same(metadata_of(other))


def test_samples_and_their_reference_are_aligned(sea):
    wind = xr.merge([sea(name="u"), sea(name="v", seed=1)], compat="equals")
    other, shape = wind[["v", "u"]].sortby("lat", ascending=False), (6, 8, 2)
    align = aligner(metadata_of(other), shape, metadata_of(wind), shape, "it")
    assert_array_equal(align(read_fields(other)), read_fields(wind))
    with pytest.raises(InputError, match="3×4 cells"):
        aligner(None, (3, 4, 2), metadata_of(wind), shape, "it")


def test_an_enlarged_field_has_its_inputs_place_and_dates(sea, tmp_path):
    nowhere = codec(sea().drop_vars(["lat", "lon"]))
    data = sea(3).assign_coords(lon=("lon", [177, 178, 179, -180, -179, -178, -177, -176]))
    opened = nowhere.open(data)
    fine = opened.values.repeat(2, 0).repeat(2, 1).repeat(2, 2)
    saved = xr.load_dataset(opened.save(fine, tmp_path / "fine", members=2))
    assert_allclose(saved.lon, 176.75 + 0.5 * np.arange(16))
    assert_array_equal(saved.time, xr.decode_cf(data).time)
    assert_array_equal(saved.sst.isel(member=1)[:, ::2, ::2], data.sst)
    opened = nowhere.open(sea(1).coarsen(lat=2, lon=2).mean())  # to the model's own size
    saved = xr.load_dataset(opened.save(read_fields(sea(1)), tmp_path / "same"))
    assert_allclose(saved.lon, sea().lon)
    opened = nowhere.open(rotated(sea(1)))
    saved = xr.load_dataset(opened.save(fine[:1], tmp_path / "rotated"))
    assert_allclose(saved.lon[0] % 360, 176.775 + 0.5 * np.arange(16), atol=1e-3)


@pytest.mark.parametrize("boundary", ["pad", "trim"])
def test_blocks_of_any_grid_are_enlarged_to_that_grid(sea, tmp_path, boundary):
    data = sea(2).assign_coords(lat=("lat", [0, 1, 2, 3.25, 4.5, 6], {"units": "degrees_north"}))
    opened = codec(data).open(data.coarsen(lat=4, lon=4, boundary=boundary).mean())
    saved = xr.load_dataset(opened.save(read_fields(data), tmp_path / "fine"))
    xr.testing.assert_equal(saved, xr.decode_cf(data))


def test_resizing_moves_the_coordinates(sea):
    sides = resized_metadata(metadata_of(sea()), [(0, 6), (2, 6)], (3, 2))["dimensions"]
    assert_allclose(np.concatenate([s["coordinates"] for s in sides]), [40.6, 42.6, 44.6, 135, 225])


def gaussian(seed=0):
    return np.random.default_rng(seed).normal(size=(200, 16, 16, 1)).astype("f4")


@pytest.mark.parametrize(
    "make",
    [
        lambda x: np.maximum(np.exp(x) - 2, 0),
        lambda x: np.clip(0.5 + x, 0, 1),
        lambda x: np.minimum(90 + 9 * x, 100),
        lambda x: (x > 0.5).astype("f4"),
    ],
)
def test_bounds_and_the_mass_on_them_are_kept(make):
    data = make(gaussian())
    units = measure_fields(data)
    u = units.to_model(data)
    assert_allclose([u.mean(), u.std()], [0, 0.5], atol=1e-3)
    assert_allclose(units.from_model(u), data, rtol=1e-4, atol=1e-4)
    assert_allclose(jax.jit(units.to_model)(data), u, atol=1e-4)
    # A model's small errors move no cell off its bound, or on to it.
    drawn = np.asarray(jax.jit(units.from_model)(u + 0.02 * gaussian(1)))
    low, high = units.bounds[0]
    assert low <= drawn.min() and drawn.max() <= high and np.isfinite([low, high]).any()
    for bound in (low, high):
        assert (drawn == bound).mean() == pytest.approx((data == bound).mean(), abs=0.002)
    assert drawn.mean() == pytest.approx(data.mean(), rel=0.02)


def test_the_transform_goes_beyond_the_data_and_keeps_gaps():
    rain = np.maximum(np.exp(gaussian()) - 2, 0)
    units, storm = measure_fields(rain), np.float32([[3 * rain.max()], [np.nan], [-1]])
    assert_allclose(units.from_model(units.to_model(storm)), [storm[0], [np.nan], [0]], rtol=1e-4)


def test_declared_bounds_hold_and_other_channels_stay_linear(sea):
    data = sea()
    assert codec(data).is_linear and codec(data).bounds is None
    data.sst.attrs["valid_range"] = [270.0, 300.0]
    units = codec(data)
    assert units.is_linear
    assert units.from_model(np.float32([[-99], [99]])).ravel().tolist() == [270, 300]
    hours = np.arange(200, dtype="f4")[:, None, None, None] % 3 * np.ones((16, 16, 1), "f4")
    assert measure_fields(np.concatenate([hours, gaussian()[:1].repeat(200, 0)], -1)).is_linear
