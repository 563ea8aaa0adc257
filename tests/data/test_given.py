"""Given images and crops. Each given image is made from its image, so that a slip shows."""

import contextlib
import io
import itertools
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from hdm_jax.data import batches, open_dataset, open_source, read_image
from hdm_jax.data import dataset as dataset_module
from hdm_jax.errors import InputError

SHAPE = (8, 8, 3)
SMALL = np.random.default_rng(0).integers(0, 256, (6, 8, 11, 1), np.uint8)
LARGE = SMALL.repeat(2, 1).repeat(2, 2).repeat(3, 3)


def png(pixels):
    Image.fromarray(pixels.squeeze()).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def named(pattern, images):
    return {pattern.format(index): png(image) for index, image in enumerate(images)}


def take(dataset, batch_size, steps, **options):
    with contextlib.closing(batches(dataset, batch_size, seed=0, **options)) as stream:
        taken = list(itertools.islice(stream, steps))
    return {key: np.stack([batch[key] for batch in taken]) for key in taken[0]}


@pytest.fixture
def pairs(make_folder, tmp_path):
    import pyarrow as pa
    import pyarrow.parquet as pq

    photos = make_folder(named("ant/{}.png", LARGE))
    sketches = make_folder(named("{}.bmp", SMALL), "sketches")
    np.savez(tmp_path / "a.npz", images=LARGE, y=SMALL)
    columns = {"image": list(map(png, LARGE)), "sketch": list(map(png, SMALL))}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    rows = "file_name,hint\n" + "".join(f"{n}.png,hints/{n}.png\n" for n in range(6))
    listed = named("{}.png", LARGE) | named("hints/{}.png", SMALL) | {"metadata.csv": rows.encode()}
    items = [{"image": a, "given": b} for a, b in zip(LARGE, SMALL, strict=True)]
    return {
        "array": (LARGE, SMALL),
        "planes": (LARGE, SMALL.transpose(0, 3, 1, 2) / 255),
        "grey": (photos, SMALL[..., 0]),
        "sequence": (LARGE, [Image.fromarray(image[..., 0]) for image in SMALL]),
        "paths": (LARGE, sorted(map(str, sketches.iterdir()))),
        "items": (items, None),
        "entry": ([{"image": item["image"], "x": item["given"]} for item in items], "x"),
        "folder": (photos, sketches),
        "zip": (photos, shutil.make_archive(tmp_path / "sketches", "zip", sketches)),
        "npz": (tmp_path / "a.npz", "y"),
        "parquet": (tmp_path / "a.parquet", "sketch"),
        "list": (make_folder(listed, "listed"), "hint"),
    }


def test_every_way_of_giving_images(pairs):
    for kind, (source, given) in pairs.items():
        dataset = open_dataset(source, (16, 22, 3), given=given)
        assert (dataset.given_shape, dataset.given_is_vector) == ((8, 11, 1), False), kind
        records = [dataset.record(index) for index in range(len(dataset))]
        assert_allclose([record.image for record in records], LARGE / 255, atol=1e-6, err_msg=kind)
        assert_allclose([record.given for record in records], SMALL / 255, atol=1e-6, err_msg=kind)
        found = open_source(source, given=given).survey()
        assert (found.given_channels, found.given_factor) == (1, 2)


@pytest.mark.parametrize("fit", ["centre", "crop"])
@pytest.mark.parametrize("kind", ["array", "folder"])
def test_fitting_crops_and_flips_move_both_alike(pairs, kind, fit):
    source, given = pairs[kind]
    # The centre's margin is 3 pixels, which the given image cannot follow.
    dataset = open_dataset(source, (16, 16, 3) if fit == "centre" else SHAPE, given=given, fit=fit)
    taken = take(dataset, 6, 4, flip=True)
    assert_array_equal(taken["image"][..., :1], taken["given"].repeat(2, 2).repeat(2, 3))
    assert not np.array_equal(taken["image"], take(dataset, 6, 4)["image"])


def test_only_given_images_change_the_fingerprint():
    def fingerprint(given):
        return open_dataset(LARGE, SHAPE, given=given).fingerprint

    assert fingerprint(None) == open_dataset(LARGE, SHAPE).fingerprint
    assert (
        len(set(map(fingerprint, [None, SMALL, SMALL[::-1], range_ := np.arange(6), -range_]))) == 5
    )


def test_continuous_labels_stay_as_they_are(make_folder, parquet_of, tmp_path):
    values = np.float32([[1e4, -0.5], [2e4, 0.25], [3e4, 7]])
    rows = "file_name,re,target\n" + "".join(
        f"{n}.png,{a},{b}\n" for n, (a, b) in enumerate(values)
    )
    folder = make_folder(named("{}.png", LARGE[:3]) | {"metadata.csv": rows.encode()})
    table = make_folder({"a.parquet": parquet_of([1, 2, 3], re=values[:, 0], y=values[:, 1])}, "t")
    np.save(tmp_path / "values.npy", values)
    for source, given in [
        (LARGE[:3], values),
        (LARGE[:3], values.tolist()),
        (LARGE[:3], tmp_path / "values.npy"),
        ([{"image": a, "given": b} for a, b in zip(LARGE, values, strict=False)], None),
        ({"images": LARGE[:3], "re": values[:, 0], "y": values[:, 1]}, ("re", "y")),
        (folder, "re,target"),
        (table, "re, y"),
    ]:
        dataset = open_dataset(source, (4, 4, 3), given=given, fit="crop")
        assert (dataset.given_shape, dataset.given_is_vector) == ((1, 1, 2), True)
        assert_array_equal([dataset.record(i).given[0, 0] for i in range(3)], values)
        assert_array_equal(
            np.unique(take(dataset, 3, 1, flip=True)["given"][0, :, 0, 0], axis=0), values
        )


def test_a_listed_number_is_not_taken_for_a_file(make_folder):
    rows = {"metadata.csv": b"file_name,age\n0.png,1\n1.png,0\n"}
    dataset = open_dataset(make_folder(named("{}.png", LARGE[:2]) | rows), SHAPE, given="age")
    assert [dataset.record(index).given.item() for index in range(2)] == [1, 0]


def test_files_that_do_not_pair_are_named(make_folder):
    photos = make_folder(named("{}.png", LARGE))
    sketches = make_folder(named("{}.png", SMALL[:5]) | {"x.png": png(SMALL[0])}, "sketches")
    with pytest.raises(InputError, match=r"data\.given: 2 files \(5\.\*, x\.\*\) cannot be"):
        open_dataset(photos, SHAPE, given=sketches)


def test_given_files_lie_in_the_same_subfolders(make_folder):
    photos = make_folder(named("a/{}.png", LARGE[:1]) | {"b/1.png": png(LARGE[1])})
    with pytest.raises(InputError, match="same subfolder and name"):
        open_dataset(photos, SHAPE, given=make_folder(named("{}.png", SMALL[:2]), "flat"))
    sketches = make_folder({"a/0.bmp": png(SMALL[5]), "b/1.bmp": png(SMALL[1])}, "sorted")
    dataset = open_dataset(photos, (16, 22, 3), given=sketches)
    assert_allclose([dataset.record(i).given for i in (0, 1)], SMALL[[5, 1]] / 255, atol=1e-6)


def test_a_member_of_a_shard_is_no_column(make_folder, tar_of):
    source = make_folder({"a.tar": tar_of(named("{}.png", LARGE) | named("{}.s.png", SMALL))})
    with pytest.raises(InputError, match=r"data\.given: s\.png is neither a path"):
        open_dataset(source, SHAPE, images_from="png", given="s.png")


@pytest.mark.parametrize(
    ("given", "shape", "message"),
    [
        (SMALL[:5], SHAPE, "5 given images for the 6 images"),
        (SMALL[:, :7], SHAPE, "7×11 beside an image of 16×22"),
        (SMALL, (7, 8, 3), "must be a multiple of 2"),
        ([*SMALL[:5], LARGE[5]], SHAPE, r"\[5\]: its given image is bad"),
        (SMALL * 3.0, SHAPE, "ambiguous.*data.standardise"),
        ([1, 2, 3, 4, 5, np.nan], SHAPE, r"data\[5\]: its given values are not"),
        (np.array(list("abcdef")), SHAPE, "neither an image nor finite numbers"),
        ("sketch", SHAPE, "neither a path that exists, nor a column"),
    ],
)
def test_given_images_that_cannot_be_used(given, shape, message):
    with pytest.raises(InputError, match=message):
        open_dataset(LARGE, shape, given=given)


@pytest.fixture(params=["kept whole", "several crops a read"])
def places(request, make_folder, monkeypatch):
    """Photos whose pixels give their own row, column and file."""
    if request.param != "kept whole":
        monkeypatch.setattr(dataset_module, "CACHE_BYTES", 0)
    photos = np.stack(np.meshgrid(range(8), range(20), range(28), indexing="ij"), -1).astype("u1")
    dataset = open_dataset(make_folder(named("{}.png", photos)), (4, 4, 3), fit="crop")
    assert dataset.crops_per_read == (1 if request.param == "kept whole" else 8)
    return dataset


def test_crops_are_at_the_own_resolution_and_reach_every_place(places):
    crops = np.round((take(places, 8, 60)["image"] + 1) * 127.5).astype(int)
    corners = crops[:, :, :1, :1]
    assert (crops - corners == np.dstack([np.zeros((4, 4)), *np.indices((4, 4))])).all()
    assert [set(corners[..., axis].flat) for axis in range(3)] == [
        set(range(n)) for n in (8, 17, 25)
    ]
    assert np.mean([len(set(batch.flat)) for batch in corners[..., 0]]) > 5
    assert len(np.unique(corners.reshape(-1, 3), axis=0)) > 400


def test_crops_resume_and_do_not_depend_on_the_hosts(places):
    whole = take(places, 6, 9, flip=True)["image"]
    assert_array_equal(take(places, 6, 4, flip=True, start_step=5)["image"], whole[5:])
    shares = [take(places, 6, 9, flip=True, host_index=h, host_count=2)["image"] for h in (0, 1)]
    assert_array_equal(np.concatenate(shares, axis=1), whole)


def test_a_file_is_decoded_once_for_several_crops(places, monkeypatch):
    reads, crops = [], places.crops
    monkeypatch.setattr(places, "crops", lambda *both: reads.append(both) or crops(*both))
    take(places, 8, 40)
    assert 0 < len(reads) < 8 * 50 / places.crops_per_read + 8


def test_an_index_gives_a_fixed_crop(places):
    assert_array_equal(places[3][0], places.record(3).image)
    assert len({tuple(image[0, 0, 1:]) for image, _ in places}) > 4


def test_a_file_smaller_than_the_crop(make_folder):
    with pytest.raises(InputError, match=r"at 16×22 it is smaller than the crops of 20×20"):
        open_dataset(make_folder(named("{}.png", LARGE)), (20, 20, 3), fit="crop")


def test_an_image_can_keep_its_own_size(make_folder):
    path = make_folder({"a.png": png(LARGE[0])}) / "a.png"
    assert_allclose(read_image(path, (None, None, 3)), LARGE[0] / 255, atol=1e-6)
    assert_allclose(read_image(path, (None, None, 1)), LARGE[0, ..., :1] / 255, atol=1e-6)


@pytest.mark.parametrize("given", ["files", "images", "numbers"])
def test_files_pair_with_rows_only_if_their_order_is_plain(make_folder, given):
    images = np.random.default_rng(0).integers(0, 256, (12, 8, 8, 3), np.uint8)
    other = images.sum((1, 2, 3)) if given == "numbers" else images

    def opened(pattern):
        folder = make_folder(named(pattern, images), str(len(pattern)))
        source, second = (other, folder) if given == "files" else (folder, other)
        return open_dataset(source, SHAPE, given=second)

    with pytest.raises(InputError, match=r"unclear whether 10\.png or 2\.png comes first"):
        opened("{}.png")
    for image, _, beside in map(opened("{:02}.png").record, range(12)):
        assert_allclose(beside, 255 * image.sum() if given == "numbers" else image, rtol=1e-5)


@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 3, 1, 2)])
def test_a_given_image_has_any_number_of_channels(axes):
    bands = np.random.default_rng(0).random((6, 8, 11, 20))
    dataset = open_dataset(LARGE, (16, 22, 3), given=bands.transpose(axes))
    assert_allclose(dataset.record(2).given, bands[2], atol=1e-6)


def test_fields_are_cropped_with_their_coarse_fields_whose_last_cells_are_partial():
    fine = np.float32(np.indices((3, 7, 9)) // [[[[1]]], [[[2]]], [[[2]]]]).transpose(1, 2, 3, 0)
    options = {"given": fine[:, ::2, ::2], "standardise": True}
    assert open_dataset(fine, (7, 9, 3), **options).record(1).given.shape == (4, 5, 3)
    taken = take(open_dataset(fine, (4, 4, 3), fit="crop", **options), 6, 8)
    assert_array_equal(taken["image"][:, :, ::2, ::2], taken["given"])
    assert len(np.unique(taken["given"][..., 0, 0, :].reshape(-1, 3), axis=0)) > 10
    with pytest.raises(InputError, match="cannot be resized"):
        open_dataset(fine, (4, 4, 3), **options)
