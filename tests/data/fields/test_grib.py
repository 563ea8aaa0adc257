"""GRIB files, as ecCodes writes them, are read whole and by their valid times."""

import pickle
import sys

import eccodes
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from hdm_jax.data import read_fields
from hdm_jax.data.fields import field_table
from hdm_jax.errors import InputError

HOURS = range(12)
FIELDS = np.random.default_rng(0).integers(200, 300, (len(HOURS), 3, 4, 2)).astype(np.float32)


def message(hour, channel=0, name="2t", step=0, edition=2):
    """Encodes a field that is valid at `hour`, from a forecast that began `step` hours before."""
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    keys = {
        "Nj": 3,
        "Ni": 4,
        "latitudeOfFirstGridPointInDegrees": 52,
        "latitudeOfLastGridPointInDegrees": 50,
        "longitudeOfFirstGridPointInDegrees": 0,
        "longitudeOfLastGridPointInDegrees": 3,
        "iDirectionIncrementInDegrees": 1,
        "jDirectionIncrementInDegrees": 1,
        "dataTime": 100 * (hour - step),
        "shortName": name,
        "step": step,
    }
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, FIELDS[hour, ..., channel].ravel().astype(float))
    encoded = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return encoded


def written(path, messages):
    path.write_bytes(b"".join(messages))
    return path


def test_variables_at_different_heights_are_all_read(tmp_path):
    path = written(tmp_path / "a.GRB2", [message(h) + message(h, 1, "10u") for h in HOURS])
    assert_array_equal(read_fields(path, "t2m,u10"), FIELDS)
    assert read_fields(path).shape == FIELDS.shape


def test_short_forecasts_pair_with_the_analyses_of_their_valid_time(tmp_path):
    # As ERA5 stores its temperature and its rain.
    both = [message(h, edition=1) + message(h, 1, "tp", step=h % 6, edition=1) for h in HOURS]
    assert_array_equal(read_fields(written(tmp_path / "a.grib", both), "t2m,tp"), FIELDS)


def test_a_file_for_each_lead_is_a_series_in_time(tmp_path):
    for hour in HOURS:
        written(tmp_path / f"f{hour}.grib2", [message(hour, step=hour)])
    assert_array_equal(read_fields(tmp_path), FIELDS[..., :1])


def test_no_forecast_is_dropped_for_another_of_the_same_time(tmp_path):
    runs = [[message(h, run, step=h - run) for h in HOURS[2:]] for run in (0, 1)]
    with pytest.raises(InputError, match=r"several forecasts.*grib_copy"):
        read_fields(written(tmp_path / "a.grib2", runs[0] + runs[1]))
    split = [written(tmp_path / f"{number}.grib", run) for number, run in enumerate(runs)]
    assert field_table(split, by_place=True).count == 2 * len(HOURS[2:])


@pytest.mark.parametrize("kept", [0, -50])
def test_a_file_that_was_cut_short_is_refused_in_one_line(tmp_path, caplog, kept):
    path = written(tmp_path / "a.grib2", [b"".join(map(message, HOURS))[:kept]])
    with pytest.raises(InputError, match="truncated"):
        read_fields(path)
    assert not caplog.records


def test_an_index_beside_the_file_is_neither_written_nor_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    path = written(tmp_path / "a.grib2", map(message, HOURS))
    read_fields(path)
    assert list(tmp_path.iterdir()) == [path]
    xr.open_dataset(path, decode_timedelta=False).close()
    (index,) = tmp_path.glob("*.idx")
    index.write_bytes(pickle.dumps(Trap()))
    assert_array_equal(read_fields(path), FIELDS[..., :1])
    assert not (tmp_path / "ran").exists()


def test_the_missing_reader_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    with pytest.raises(InputError, match="pip install cfgrib"):
        read_fields(written(tmp_path / "a.grib2", [message(0)]))
