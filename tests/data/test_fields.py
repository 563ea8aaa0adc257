"""Physical fields in their own units, with missing cells."""

import json
import tracemalloc

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from hdm_jax.data import batches, open_dataset, read_fields, survey, write_fields
from hdm_jax.data.fields import metadata_of_edit
from hdm_jax.data.readers import arrays
from hdm_jax.errors import InputError

SHAPE = (6, 8, 2)
SEA = (np.random.default_rng(0).normal(size=(4, *SHAPE)) * (3, 0.02) + (290, 0)).astype(np.float32)
WHOLE = SEA.copy()
SEA[:, :2, :4] = np.nan
GRID = ("time", "lat", "lon")

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture
def sea():
    return xr.Dataset(
        {
            "sst": (GRID, SEA[..., 0], {"units": "K", "long_name": "Température"}),
            "ssh": (GRID, SEA[..., 1], {"units": "m"}),
            "floor": (GRID[1:], WHOLE[0, ..., 0]),
            "wind": ("time", [3.5, 4, 5, 6]),
        },
        {
            "time": range(4),
            "lat": ("lat", np.arange(6) * 2.0, {"units": "degrees_north"}),
            "lon": np.arange(8),
        },
    )


def fields(source, shape=SHAPE, **options):
    return np.array(
        [image for image, _ in open_dataset(source, shape, standardise=True, **options)]
    )


def test_every_container_gives_the_same_values(sea, tmp_path):
    filled = np.nan_to_num(SEA, nan=-999)
    for name in ("years", "variables", "stores", "tiffs"):
        (tmp_path / name).mkdir()
    sea.to_netcdf(tmp_path / "filled.nc", encoding={"sst": {"_FillValue": -999.0}})
    sea.to_netcdf(tmp_path / "classic.nc", format="NETCDF3_CLASSIC")
    sea.transpose("lon", "time", "lat").to_netcdf(tmp_path / "turned.nc")
    sea.to_zarr(tmp_path / "sea.zarr")
    for number, times in ((9, [0]), (10, [1, 2, 3])):
        sea.isel(time=times).to_netcdf(tmp_path / f"years/{number}.nc")
        sea.isel(time=times).to_zarr(tmp_path / f"stores/{number}.zarr", zarr_format=2)
    for number, name in enumerate(("sst", "ssh")):
        sea[name].to_netcdf(tmp_path / f"variables/{number}.nc")
    np.save(tmp_path / "sea.npy", SEA)
    np.savez(tmp_path / "sea.npz", sst=SEA[..., 0], ssh=SEA[..., 1])
    with h5py.File(tmp_path / "sea.h5", "w") as file:
        file.create_dataset("images", data=filled).attrs["_FillValue"] = -999
    for number, field in enumerate(filled):
        options = {"planarconfig": "contig", "extratags": [(42113, "s", 0, "-999")]}
        tifffile.imwrite(
            tmp_path / f"tiffs/{number}.tif", field, photometric="minisblack", **options
        )
    masked = np.ma.masked_equal(filled, -999)
    for source in [
        *tmp_path.iterdir(),
        sea,
        sea[["sst", "ssh"]].to_dataarray(),
        masked,
        list(masked),
    ]:
        is_named = str(source).endswith((".npz", ".zarr", "stores")) or source is sea
        found = fields(source, variables="sst,ssh" if is_named else None)
        assert_array_equal(found, SEA, err_msg=str(source), strict=True)
    assert_array_equal(fields(tmp_path / "sea.zarr"), SEA[..., ::-1])  # in the order of the names


def test_packing_and_a_valid_range(tmp_path):
    attributes = {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": np.int16([0, 10])}
    packed = np.int16([[[-1, 0], [10, 11]]])
    xr.Dataset({"t": (GRID, packed, attributes)}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(read_fields(tmp_path / "a.nc").ravel(), [np.nan, 200, 205, np.nan])


def test_variables_pick_the_channels_and_the_given(sea):
    assert_array_equal(fields(sea, variables=("ssh", "sst")), SEA[..., ::-1])
    assert survey(sea, standardise=True).channels == 2
    sea["coarse"] = ("time", "y", "x"), SEA[:, ::2, ::2, 0]
    for given, expected in [
        ("coarse", SEA[2, ::2, ::2, :1]),
        ("ssh,floor", np.dstack([SEA[2, ..., 1], WHOLE[0, ..., 0]])),
        ("wind", [[[5]]]),
    ]:
        dataset = open_dataset(sea, (6, 8, 1), standardise=True, variables="sst", given=given)
        assert_array_equal(dataset.record(2).given, expected)


def test_batches_keep_units_and_missing_cells():
    dataset = open_dataset((SEA, range(4)), SHAPE, standardise=True, given=SEA[..., :1])
    batch = next(stream := batches(dataset, 4, seed=0))
    stream.close()
    assert_array_equal(batch["image"], SEA[batch["label"]], strict=True)
    assert_array_equal(batch["given"], batch["image"][..., :1])
    assert_array_equal(dataset.record(0).missing, np.isnan(SEA[0]))


def test_resizing_moves_the_coordinates_and_does_not_spread_missing_cells(sea):
    flat = (sea[["sst"]] * 0 + 290).assign_coords(lon=np.arange(8) * 10)
    dataset = open_dataset(flat, (3, 4, 1), standardise=True)
    assert_allclose(dataset[0][0], SEA[0, ::2, ::2, :1] * 0 + 290, rtol=1e-6)
    assert [d["coordinates"] for d in dataset.metadata["dimensions"]] == [
        [1, 5, 9],
        [5, 25, 45, 65],
    ]


def test_written_fields_have_the_names_units_and_coordinates(sea, tmp_path):
    metadata = json.loads(json.dumps(open_dataset(sea, SHAPE, standardise=True).metadata))
    write_fields(tmp_path / "out.nc", iter([SEA[:3], SEA[3:]]), metadata)
    expected = sea[["sst", "ssh"]].drop_vars("time").rename(time="sample")
    xr.testing.assert_identical(
        xr.load_dataset(tmp_path / "out.nc").drop_attrs(deep=False), expected
    )
    write_fields(tmp_path / "plain.nc", [SEA], None)
    assert xr.load_dataset(tmp_path / "plain.nc").channel_1.dims == ("sample", "y", "x")
    assert_array_equal(read_fields(tmp_path / "plain.nc"), SEA)
    with pytest.raises(InputError, match="Every batch"):
        write_fields(tmp_path / "broken.nc", [SEA, SEA[:, :3]], metadata)
    assert not list(tmp_path.glob("*broken*"))


def test_members_are_samples_and_levels_are_channels(tmp_path):
    values = WHOLE.reshape(2, 2, *SHAPE).transpose(0, 1, 4, 2, 3)
    air = xr.DataArray(
        values,
        {"p": ("p", [500, 850], {"positive": "down"})},
        ("member", "time", "p", "j", "i"),
        "t",
    )
    dataset = open_dataset(air, SHAPE, standardise=True)
    write_fields(tmp_path / "air.nc", [read_fields(air)], dataset.metadata)
    assert_array_equal(read_fields(tmp_path / "air.nc", "t"), WHOLE)
    assert xr.load_dataset(tmp_path / "air.nc").p.values.tolist() == [500, 850]
    with pytest.raises(InputError, match="unclear which of a, time"):
        read_fields(air.rename(member="a"))


def test_memory_does_not_grow_with_the_fields(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "CHUNK_BYTES", 2**18)
    write_fields(tmp_path / "a.nc", (np.ones((100, 64, 64, 1)) for _ in range(11)))
    read_fields(xr.DataArray(WHOLE[..., 0]))  # for the imports
    tracemalloc.start()
    dataset = open_dataset(tmp_path / "a.nc", (64, 64, 1), standardise=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(dataset) == 1100 and peak < 1100 * 64 * 64 * 4 / 4


def test_what_cannot_be_read_names_the_fix(sea, tmp_path):
    sea.to_netcdf(tmp_path / "sea.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "sea.nc").read_bytes()[:300])
    sea["late"] = sea.sst.rename(time="step")
    own = {"standardise": True}
    for source, options, message in [
        (tmp_path / "sea.nc", {}, "--config=fields"),
        (SEA, {"value_range": (-1, 400)}, "NaN.*--config=fields"),
        (WHOLE, {}, "crush channel [01].*--config=fields"),
        (WHOLE, {"value_range": [(0, 1)] * 3}, "3 ranges, but .* 2 channel"),
        (tmp_path / "cut.nc", own, "truncated or damaged"),
        (sea, own | {"variables": "sst,shh"}, "Did you mean 'ssh'"),
        (sea, own | {"variables": "sst,late"}, "differ in their times"),
        (SEA, own | {"variables": "sst"}, "has none"),
        (xr.DataArray(WHOLE[..., 0], dims=("time", "depth", "nCells")), own, "unstructured mesh"),
    ]:
        with pytest.raises(InputError, match=message):
            open_dataset(source, SHAPE, **options)


def test_a_range_for_each_channel(caplog):
    dataset = open_dataset(WHOLE, SHAPE, value_range=[(270, 310), (-0.1, 0.1)])
    assert_allclose(dataset[1][0], (WHOLE[1] - (270, -0.1)) / (40, 0.2), atol=1e-6)
    assert "values 270 to 310 and -0.1 to 0.1" in dataset.summary and not caplog.text
    open_dataset(WHOLE, SHAPE, value_range=(-1, 310))
    assert "--config=fields" in caplog.text


def dated(fields, first="2000-01-01"):
    return fields.assign_coords(time=np.datetime64(first, "ns") + np.arange(4).astype("m8[D]"))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_files_are_compared_by_their_dates_and_not_by_their_numbers(sea, tmp_path, calendar):
    def save(name, first, epoch):
        encoding = {"time": {"units": epoch, "calendar": calendar}}
        dated(sea[name], first).to_netcdf(tmp_path / f"{name}.nc", encoding=encoding)

    save("sst", "2000-01-01", "days since 2000-01-01")
    save("ssh", "2000-01-01", "hours since 1900-01-01")
    assert_array_equal(read_fields(tmp_path, "sst,ssh"), SEA)
    save("ssh", "2010-06-01", "days since 2010-06-01")
    with pytest.raises(InputError, match="differ in their times"):
        read_fields(tmp_path, "sst,ssh")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda sst, n: sst.assign_attrs(units=["K", "degC"][n]), "units"),
        (lambda sst, n: sst.expand_dims(level=[500 + n]), "levels"),
        (lambda sst, n: sst.expand_dims(level=[500, 850 + n]), "levels"),
        (lambda sst, n: sst.assign_coords(depth=n), "levels"),
    ],
)
def test_files_of_one_variable_must_agree(sea, tmp_path, change, fault):
    for number in range(2):
        change(sea.sst, number).to_netcdf(tmp_path / f"{number}.nc")
    with pytest.raises(InputError, match=f"differ in their {fault}"):
        read_fields(tmp_path)


def test_fields_for_a_model_must_be_like_its_training_data(sea):
    air = sea.sst.expand_dims(level=[500, 850])
    like = open_dataset(air, SHAPE, standardise=True).metadata
    assert read_fields(air.coarsen(lat=2, lon=2).mean(), like=like).shape == (4, 3, 4, 2)
    for other, message in [
        (air.assign_attrs(units="degC"), "units degC in .*, and K in"),
        (air.sortby("level", ascending=False), r"levels \[850, 500\]"),
        (air.sortby("lat", ascending=False), "lat runs the other way"),
    ]:
        with pytest.raises(InputError, match=message):
            read_fields(other, like=like)


def test_given_fields_must_not_be_mirrored_and_other_dates_get_a_warning(sea, tmp_path, caplog):
    def pair(given):
        dated(sea.sst).to_netcdf(tmp_path / "fine.nc")
        return open_dataset(tmp_path / "fine.nc", (6, 8, 1), standardise=True, given=given)

    assert_array_equal(pair(dated(sea.ssh)).record(1).given, SEA[1, ..., 1:])
    assert not caplog.text
    pair(dated(sea.ssh, "1999-12-31"))
    assert "1999-12-31 00:00:00 is given for 2000-01-01" in caplog.text
    with pytest.raises(InputError, match="lat runs the other way"):
        pair(dated(sea.ssh).sortby("lat", ascending=False))


@pytest.mark.filterwarnings("ignore:.*missing_value not used")
@pytest.mark.parametrize(
    ("stored", "attributes", "value"),
    [
        (np.int16([100, -32767]), {"scale_factor": 0.5}, 50),
        (np.int32([100, -2147483647]), {}, 100),
        (np.int16([100, -999]), {"missing_value": np.int16(-999), "add_offset": 273.0}, 373),
        (np.int16([-25536, -1]), {"_Unsigned": "true", "valid_range": np.int16([0, -6])}, 40000),
        (np.float32([1, 1e20]), {"missing_value": 1e20}, 1),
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
    with netCDF4.Dataset(path) as file:
        # netCDF4 itself overlooks the last case.
        own = [file["v"]] if stored.dtype.kind == "i" else []
        for source in [path, xr.load_dataset(path, decode_cf=False), *own]:
            assert_array_equal(fields(source, (2, 2, 1))[1, 1, :, 0], [value, np.nan])


def test_an_enlarged_file_gets_the_models_grid_only_if_it_lies_there(sea, tmp_path):
    sea = sea.assign_coords(lat=[0, 1, 2, 3.25, 4.5, 6])
    model = open_dataset(sea, SHAPE, standardise=True).metadata
    coarse = sea.coarsen(lat=2, lon=2).mean()
    coarse.assign_coords(lon=coarse.lon + 100).to_netcdf(tmp_path / "a.nc")
    lat, lon = metadata_of_edit(tmp_path / "a.nc", model, SHAPE[:2])["dimensions"]
    assert lat["coordinates"] == [0, 1, 2, 3.25, 4.5, 6]
    assert_allclose(lon["coordinates"], np.arange(100, 108))
