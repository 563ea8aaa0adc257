import gzip
import io
import json
import os
import tarfile

import pyarrow as pa
import pytest

from hdm_jax.data import open_dataset
from hdm_jax.data.sources import listing, tars
from hdm_jax.errors import InputError

EXPECTED = [(1, "ant"), (2, "ant"), (3, "bee")]


@pytest.fixture
def pets(flat_image):
    names = {"./pets/bee/c.png": 3, "./pets/ant/" + "é" * 90 + ".png": 2, "./pets/ant/a.png": 1}
    return {name: flat_image(level) for name, level in names.items()} | {"./pets/._a.png": b""}


@pytest.mark.parametrize("compression", ["", "gz", "bz2", "xz", "zst"])
def test_an_archive_is_its_folder(make_folder, tar_of, pets, read, compression):
    is_zstd = compression == "zst"
    data = pa.compress(tar_of(pets), "zstd", True) if is_zstd else tar_of(pets, compression)
    name = f"pets.tar.{compression}".rstrip(".")
    archive = make_folder({name: data}, "packed") / name
    assert read(archive) == read(archive.parent) == EXPECTED
    assert len({open_dataset(s, (4, 4, 1)).fingerprint for s in (archive, make_folder(pets))}) == 1


@pytest.mark.parametrize("ending", ["cls", "json"])
def test_webdataset_shards(make_folder, tar_of, flat_image, read, ending):
    def shard(*levels):
        files = {}
        for key, level in enumerate(levels):  # Keys repeat from shard to shard.
            label = level % 2 if ending == "cls" else {"url": "", "label": level % 2}
            files[f"{key}.png"], files[f"{key}.{ending}"] = (
                flat_image(level),
                json.dumps(label).encode(),
            )
        return tar_of(files)

    shards = {"d-train-9.tar": shard(1, 2), "d-train-10.tar": shard(3), "d-val-0.tar": shard(4)}
    assert read(make_folder(shards)) == [(1, "1"), (2, "0"), (3, "1")]
    assert read(make_folder(shards), split="val") == [(4, "0")]
    assert read(make_folder(shards), labels_from="none") == [1, 2, 3]


def test_shards_are_not_classes_but_imagenets_archives_are(make_folder, tar_of, flat_image, read):
    one, two = (tar_of({"a.png": flat_image(level)}) for level in (1, 2))
    assert read(make_folder({"000000.tar": one, "000001.tar": two}, "shards")) == [1, 2]
    classes = {"n00000001.tar": one, "n00000002.tar": two}
    for files in (classes, {"ILSVRC2012_img_train.tar": tar_of(classes)}):
        source = make_folder(files, f"{len(files)} files")
        assert read(source) == [(1, "n00000001"), (2, "n00000002")]


def test_samples_with_several_pictures_need_a_choice(make_folder, tar_of, flat_image, read):
    files = {
        f"{n}.{kind}": flat_image(n + 10 * len(kind)) for n in (1, 2) for kind in ("png", "seg.png")
    }
    source = make_folder({"a.tar": tar_of(files)})
    with pytest.raises(InputError, match=r"several pictures: png, seg\.png.*data\.images_from"):
        read(source)
    assert (read(source, images_from="png"), read(source, images_from="seg.png")) == (
        [31, 32],
        [71, 72],
    )


def link(kind, target):
    member = tarfile.TarInfo()
    member.type, member.linkname = kind, target
    return member


def test_nothing_is_read_or_written_outside(tmp_path, make_folder, tar_of, flat_image, read):
    outside = make_folder({"private.png": flat_image(9)}, "outside") / "private.png"
    files = {
        "../../a.png": flat_image(1),
        f"{tmp_path}/b.png": flat_image(2),
        "c.png": flat_image(3),
    }
    links = {"b": link(tarfile.SYMTYPE, str(outside)), "c": link(tarfile.LNKTYPE, "c.png")}
    folder = make_folder({"a.tgz": tar_of(files, "gz")})
    make_folder({f"{name}.tgz": tar_of(files | {"leak.png": links[name]}, "gz") for name in links})
    before = set(tmp_path.rglob("*"))
    assert sorted(read(folder / "a.tgz", labels_from="none")) == [1, 2, 3]
    for name in links:
        with pytest.raises(InputError, match=r"leak\.png twice, or not as a plain file"):
            read(folder / f"{name}.tgz", labels_from="none")
    assert all(
        path.is_relative_to(tmp_path / "cache") for path in set(tmp_path.rglob("*")) - before
    )


def test_the_unpacked_copy_is_reused_until_the_archive_changes(tmp_path, tar_of, flat_image, read):
    archive, copies = tmp_path / "a.tar.gz", []
    for level, is_new in [(1, True), (1, False), (2, True)]:
        if is_new:
            archive.write_bytes(tar_of({"a.png": flat_image(level)}, "gz"))
            os.utime(archive, (level, level))
        assert read(archive) == [level]
        (copy,) = (tmp_path / "cache/hdm_jax/unpacked").iterdir()
        copies.append((copy, copy.stat().st_ino))
    assert copies[0] == copies[1] != copies[2]


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("kept", [0, 100, 512, 1024, 1100, 3072 + 520])
def test_a_cut_archive_is_not_taken_for_a_shorter_one(tmp_path, tar_of, pets, read, kept, compress):
    (tmp_path / "a.tar").write_bytes(compress(tar_of(pets)[:kept]))
    with pytest.raises(InputError, match=r"a\.tar is truncated or damaged"):
        read(tmp_path / "a.tar")
    assert not list(tmp_path.rglob("*.partial"))


def test_too_many_members(make_folder, tar_of, pets, read, monkeypatch):
    monkeypatch.setattr(listing, "MAX_MEMBERS", 3)
    with pytest.raises(InputError, match="limit of 3 members"):
        read(make_folder({"a.tar": tar_of(pets)}))


def test_a_key_that_comes_again_is_refused(tmp_path, flat_image, read):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        for data in map(flat_image, (1, 2)):
            (member := tarfile.TarInfo("0.png")).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    with pytest.raises(InputError, match=r"holds 0\.png twice"):
        read(tmp_path / "a.tar")


def test_the_archives_of_a_download_are_not_classes(make_folder, tar_of, flat_image, read):
    one, two = (tar_of({"a.png": flat_image(level)}) for level in (1, 2))
    classes = tar_of({"n00000001.tar": one, "n00000002.tar": two})
    imagenet = {"ILSVRC2012_img_train.tar": classes, "ILSVRC2012_img_val.tar": one}
    imagenet["ILSVRC2012_devkit_t12.tar.gz"] = tar_of({"meta.mat": b"?"}, "gz")
    assert read(make_folder(imagenet)) == [(1, "n00000001"), (2, "n00000002")]
    downloads = [
        imagenet | {"ILSVRC2012_img_train_t3.tar": classes},
        {"images.tar": one, "annotations.tar": two},
        {"ant.tar": one, "bee.tar": two},
        {"102flowers.tar": one, "102segmentations.tar": two},
        {"all.tar": tar_of({"ant/a.png": flat_image(1), "more.tar": two})},
    ]
    for number, files in enumerate(downloads):
        with pytest.raises(InputError, match=r"parts of a download.*labels_from='folders'"):
            read(make_folder(files, f"download {number}"))
    assert read(make_folder(downloads[1], "b"), labels_from="folders")[0] == (2, "annotations")


def test_unpacking_stops_at_its_limit(tmp_path, tar_of, read, monkeypatch):
    monkeypatch.setattr(tars, "MAX_UNPACKED_BYTES", 2**20)
    (tmp_path / "a.tgz").write_bytes(tar_of({"a.png": bytes(2**22)}, "gz"))
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(tmp_path / "a.tgz")
    assert not list((tmp_path / "cache/hdm_jax/unpacked").iterdir())


def test_large_members_are_read_in_place(make_folder, tar_of, flat_image, read):
    large = {
        f"n0000000{n}.tar": tar_of({"a.bmp": flat_image(n, "L", (1100, 1100), "BMP")})
        for n in (1, 2)
    }
    assert read(make_folder({"a.tar": tar_of(large)})) == [(1, "n00000001"), (2, "n00000002")]
