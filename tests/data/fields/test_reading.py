"""A source of fields is read rightly, or refused."""

import os
import shutil
import threading
import tracemalloc

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from hdm_jax.data import read_fields, write_fields
from hdm_jax.data.fields import field_table, unpacking
from hdm_jax.errors import InputError

GRID = ("time", "lat", "lon")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def stacked(data):
    return np.stack([array.values for array in data.data_vars.values()], axis=-1)


def test_every_container_gives_the_same_values(sea, folder, tmp_path):
    data = xr.merge([sea(name="ssh", seed=1), sea()], compat="equals")
    data.sst[:, :2, :4] = np.nan
    data.to_netcdf(tmp_path / "filled.nc", encoding={"sst": {"_FillValue": -999.0}})
    data.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    data.transpose("lon", "time", "lat").to_netcdf(tmp_path / "turned.nc")
    data[["sst", "ssh"]].to_zarr(tmp_path / "sea.zarr")  # read in the order of the names
    for number, times in ((9, slice(5)), (10, slice(5, None))):
        data.isel(time=times).to_zarr(tmp_path / f"stores/{number}.zarr", zarr_format=2)
    days = folder(*(data.isel(time=day) for day in range(12)))
    for source in [
        *tmp_path.iterdir(),
        days,
        folder(data.ssh, data.sst),
        data,
        data.to_dataarray(),
    ]:
        assert_array_equal(read_fields(source), stacked(data), err_msg=str(source), strict=True)
    assert_array_equal(read_fields(data, "sst, ssh"), stacked(data)[..., ::-1])


def test_files_are_joined_by_meaning(sea, folder):
    data = xr.merge([sea(), sea(name="ssh", units="m", seed=1)], compat="equals")
    late = data.isel(time=slice(4, None), lat=slice(None, None, -1))[["ssh", "sst"]]
    late = late.assign_coords(lon=(late.lon + 180) % 360 - 180, lat=late.lat.astype("f4"))
    late["sst"] = late.sst.assign_attrs(units="kelvin")
    found = read_fields(folder(data.isel(time=slice(6)), late.sortby("lon")))  # Two days repeat.
    assert_array_equal(found, stacked(data))


def test_variables_are_matched_by_date_and_not_by_number(sea, folder):
    sst, ssh = sea(), sea(14, "ssh", first="2004-02-23", seed=1)
    assert_array_equal(
        read_fields(folder(ssh.isel(time=slice(12, 0, -1)), sst), "sst,ssh")[..., 1], ssh.ssh[1:13]
    )
    with pytest.raises(InputError, match=r"ssh in .* has no field for date 2004-02-24"):
        read_fields(folder(sst, sea(name="ssh", first="2010-06-01")))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sst: sst.assign_attrs(units="m"), "units m .* cannot be converted"),
        (lambda sst: sst.assign_attrs(units="degC"), "units degC, and K in"),
        (lambda sst: sst.assign_coords(level=850), r"levels \[850\]"),
        (lambda sst: sst.drop_vars("level").expand_dims(level=[500, 850]), "levels"),
        (lambda sst: sst.assign_coords(lat=sst.lat - 70), "lat -29.9 to -24.9"),
        (lambda sst: sst.coarsen(lat=2, lon=2).mean(), "3×4 cells"),
        (lambda sst: sst + 1, "date 2004-02-24 00:00:00 more than once"),
        (lambda sst: sst.drop_vars("time"), "same calendar"),
    ],
)
def test_files_that_disagree_are_refused(sea, folder, change, message):
    sst = sea().sst.assign_coords(level=500)
    with pytest.raises(InputError, match=message):
        read_fields(folder(sst, change(sst)))


def test_pressures_are_channels_and_other_dimensions_number_fields(sea):
    air = sea().sst.expand_dims(case=2, p=[850, 500, 250]).copy()
    air.p.attrs["units"] = "hPa"
    air += np.arange(6, dtype="f4").reshape(2, 3, 1, 1, 1)
    assert_array_equal(read_fields(air), np.moveaxis(air.values, 1, -1).reshape(24, 6, 8, 3))


def test_cell_corners_are_not_data(sea, folder):
    one = sea().isel(time=0)
    one["corners"] = ("lat", "lon", "corner"), np.zeros((6, 8, 4))
    one = one.assign_coords(XLAT=(("lat", "lon"), np.zeros((6, 8)), {"bounds": "corners"}))
    assert_array_equal(read_fields(xr.load_dataset(folder(one) / "0.nc"))[0, ..., 0], one.sst)


@pytest.mark.parametrize(
    ("stored", "attributes", "value"),
    [
        (np.int16([100, -32767]), {"scale_factor": 0.5}, 50),
        (np.int32([100, -2147483647]), {}, 100),
        (np.int16([100, -999]), {"missing_value": np.int16(-999), "add_offset": 273.0}, 373),
        (np.int16([-25536, -1]), {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, 40000),
        (np.int16([10, 11]), {"scale_factor": 0.5, "valid_range": np.int16([0, 10])}, 5),
        (np.float32([0.1, 0.2]), {"valid_max": 0.1}, np.float32(0.1)),
        (np.float32([1, 1e20]), {"missing_value": 1e20}, 1),
        (np.float32([1, 9.96921e36]), {}, 1),
    ],
)
def test_every_way_to_mark_a_missing_cell(tmp_path, stored, attributes, value):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for name in GRID:
            file.createDimension(name, 2)
        variable = file.createVariable("v", stored.dtype, GRID)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = np.tile(stored, (2, 2, 1))
    for source in [path, xr.load_dataset(path, decode_cf=False)]:
        assert_array_equal(read_fields(source)[1, 1, :, 0], [value, np.nan])


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("lost", [4, 9000])
def test_a_file_that_was_cut_short_is_refused(sea, tmp_path, kind, lost):
    path = tmp_path / "a.nc"
    sea(100).to_netcdf(path, format=kind, engine="netcdf4", unlimited_dims=["time"])
    assert len(read_fields(path)) == 100
    os.truncate(path, path.stat().st_size - lost)
    with pytest.raises(InputError, match="truncated"):
        read_fields(path)


def test_dates_are_not_paired_with_the_starts_of_forecasts(sea):
    analyses = sea(8)
    leads = analyses.rename(sst="rain").isel(time=[0, 4]).expand_dims(step=[0, 1, 2, 3], axis=1)
    with pytest.raises(InputError, match=r"sst .* could pair by either"):
        field_table([analyses, leads])
    assert field_table([analyses.isel(time=0, drop=True), leads], "sst,rain").count == 8


def test_what_cannot_be_read_names_the_fix(sea):
    data = sea()
    for source, variables, message in [
        (data, "sts", "Did you mean 'sst'"),
        (data.expand_dims(expver=[1, 5]), None, "expver.*combine_first"),
        (data.expand_dims(part=2, axis=3), None, "unclear which of time, part"),
        (data.rename(lon="nCells").drop_vars("nCells"), None, "unstructured mesh"),
        (data.astype("f8") * 1e-3 + 101325, None, "float32 cannot hold"),
        (data.astype("f8") * 1e-50, None, "float32 cannot hold"),
        (data.isel(time=[]), None, "empty"),
        (data.rename(sst="sample"), None, "Rename that variable"),
        (xr.DataArray(np.zeros((5, 6, 8, 3))), None, "unclear which of dim_0, dim_1"),
        (
            data[["sst"]].isel(time=[0, 1]).assign_coords(time=np.array(["2000", "NaT"], "M8[s]")),
            None,
            "has a time",
        ),
        (data * np.inf, None, "infinite"),
        (data.rename(sst="dT/dt"), None, "cannot store the name 'dT/dt'"),
    ]:
        with pytest.raises(InputError, match=message):
            field_table(source, variables).row(0)


@pytest.mark.parametrize("chunks", [(1, 6, 8), (40, 2, 3), (7, 4, 8)])
def test_each_chunk_is_unpacked_once_in_any_order(sea, tmp_path, monkeypatch, chunks):
    for name in ("BLOCK_BYTES", "BAND_BYTES", "IN_MEMORY"):
        monkeypatch.setattr(unpacking, name, 0)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    data = sea(40)
    data.to_netcdf(tmp_path / "a.nc", encoding={"sst": {"zlib": True, "chunksizes": chunks}})
    table, cells, load = field_table(tmp_path / "a.nc"), [], unpacking.Part._load
    monkeypatch.setattr(unpacking.Part, "_load", lambda *a: cells.append(x := load(*a)) or x)
    for row in np.random.default_rng(0).permutation(80) % 40:
        assert_array_equal(table.row(row)["image"][..., 0], data.sst[row])
    assert sum(each.size for each in cells) == data.sst.size
    assert not list((tmp_path / "cache").rglob("*/fields/*"))


def test_a_source_larger_than_the_disk_is_read_in_place_if_its_chunks_allow(
    sea, folder, monkeypatch
):
    monkeypatch.setattr(unpacking, "IN_MEMORY", 0)
    full = shutil.disk_usage(".")._replace(free=9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    data = sea()
    assert_array_equal(read_fields(folder(data)), stacked(data))
    data.sst.encoding["chunksizes"] = (12, 2, 2)
    with pytest.raises(InputError, match="XDG_CACHE_HOME"):
        read_fields(folder(data))


def test_memory_does_not_grow_with_the_fields(sea, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", 2**18)
    write_fields(tmp_path / "a.nc", (np.ones((100, 64, 64, 1)) for _ in range(11)))
    read_fields(sea())  # for the imports
    tracemalloc.start()
    field_table(tmp_path / "a.nc").row(1099)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1100 * 64 * 64 * 4 / 4


def test_threads_read_while_fields_are_written(sea, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking.Unpacked, "_new_copy", lambda *_: None)
    data = sea(60)
    data.sst.encoding.update(zlib=True, chunksizes=(1, 6, 8))
    table, found = field_table(folder(data)), []
    reader = threading.Thread(target=lambda: found.extend(table.row(i)["image"] for i in range(60)))
    reader.start()
    while reader.is_alive():
        write_fields(tmp_path / "out.nc", [stacked(data)] * 3, table.metadata)
    assert_array_equal(found, stacked(data))


def test_a_source_that_is_replaced_or_deleted_is_noticed(sea, folder):
    source, given = folder(sea()), folder(sea(name="wind"))
    for change in (lambda: sea(11).to_netcdf(source / "0.nc"), (given / "0.nc").unlink):
        table = field_table(source, given=given)
        table.row(0), table.check_unchanged()
        change()
        with pytest.raises(InputError, match="changed or went missing"):
            table.check_unchanged()
