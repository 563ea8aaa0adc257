"""Small sources of every kind, whose names sort in telling ways. An image is one grey level."""

import gzip
import io
import json
import struct
import tarfile
import zipfile

import h5py
import lmdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

STEMS = ["10", "9", "b", "B", "é", "a-1", "a", "z", "2"]
LEVELS = list(range(10, 19))
WORDS = ["bee", "ant", "10", "9", "cat", "ant", "bee", "9", "ant"]
NUMBERS = [10, 9, 2, 2, 10, 9, 9, 2, 10]
IMAGES = np.uint8(LEVELS).reshape(9, 1, 1) * np.ones((4, 4), np.uint8)


def saved(save):
    save(file := io.BytesIO())
    return file.getvalue()


def png(level):
    return saved(lambda file: Image.new("L", (4, 4), level).save(file, "PNG"))


def pictures(folders=("",) * 9, rows=range(9)):
    return {f"{folders[n]}/{STEMS[n]}.png".lstrip("/"): png(LEVELS[n]) for n in rows}


def listed(labels):
    rows = (f"{stem}.png,{label}" for stem, label in zip(STEMS, labels, strict=True))
    return pictures() | {"metadata.csv": "\n".join(["file_name,label", *rows]).encode()}


def tar(files):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return file.getvalue()


def shard(rows):
    return tar(pictures(rows=rows) | {f"{STEMS[n]}.cls": b"%d" % (n % 3) for n in rows})


def parquet(rows):
    table = pa.table({"image": [png(LEVELS[n]) for n in rows], "label": [WORDS[n] for n in rows]})
    return saved(lambda file: pq.write_table(table, file))


def npz(rows, labels):
    return saved(lambda file: np.savez(file, x=IMAGES[rows], y=np.array(labels)[rows]))


def hdf5(file):
    with h5py.File(file, "w") as groups:
        groups["train/images"], groups["train/labels"] = IMAGES[2:], NUMBERS[2:]
        groups["test/images"], groups["test/labels"] = IMAGES[:2], NUMBERS[:2]


def stack(file):
    first, *others = map(Image.fromarray, IMAGES[:5])
    first.save(file, "TIFF", save_all=True, append_images=others)


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.tobytes()


def cifar(rows):
    return b"".join(bytes([n % 3] + [LEVELS[n]] * 3072) for n in rows)


def write(root):
    """Writes each source under `root`, and returns their names."""
    card = b"---\nconfigs:\n- config_name: default\n  data_files: [b/**, a/**]\n---\n"
    labels = {"labels": [[f"{stem}.png", n % 4] for n, stem in enumerate(STEMS)]}
    sources = {
        "class folders": pictures(WORDS),
        "splits": pictures([f"{'test' if n < 2 else 'train'}/{w}" for n, w in enumerate(WORDS)]),
        "list of names": listed(WORDS),
        "list of numbers": listed(NUMBERS),
        "StyleGAN": {"a.zip": zipped(pictures() | {"dataset.json": json.dumps(labels)})},
        "compressed tar": {"a.tgz": gzip.compress(tar(pictures(WORDS)))},
        "WebDataset": {"s-10.tar": shard(range(4)), "s-9.tar": shard(range(4, 9))},
        "ImageNet": {
            "a.tar": tar(
                {
                    "n02000000.tar": tar(pictures(rows=range(4))),
                    "n01000000.tar": tar(pictures(rows=range(4, 9))),
                }
            )
        },
        "Parquet": {"p-10.parquet": parquet(range(4)), "p-9.parquet": parquet(range(4, 9))},
        "card": {
            "README.md": card,
            "a/x.parquet": parquet(range(4, 9)),
            "b/x.parquet": parquet(range(4)),
        },
        "npz": {"10.npz": npz(slice(4), NUMBERS), "9.npz": npz(slice(4, 9), NUMBERS)},
        "npz of names": {"a.npz": npz(slice(9), list(map(str, NUMBERS)))},
        "HDF5": {"a.h5": saved(hdf5)},
        "TIFF pages": {"m.tif": saved(stack)} | pictures(rows=range(5, 9)),
        "IDX": {
            "train-images-idx3-ubyte": idx(IMAGES),
            "train-labels-idx1-ubyte": idx(np.uint8(NUMBERS)),
        },
        "CIFAR": {"data_batch_2.bin": cifar(range(4)), "data_batch_1.bin": cifar(range(4, 9))},
    }
    for source, files in sources.items():
        for name, data in files.items():
            (root / source / name).parent.mkdir(parents=True, exist_ok=True)
            (root / source / name).write_bytes(data)
    with lmdb.open(str(root / "LSUN")) as database, database.begin(write=True) as transaction:
        for stem, level in zip(STEMS, LEVELS, strict=True):
            transaction.put(stem.encode(), png(level))
    return [*sources, "LSUN"]


def described(open_dataset, path):
    """The levels, labels and classes of a source, and the levels in each of its parts."""

    def levels(**options):
        dataset = open_dataset(path, (4, 4, 1), **options)
        return " ".join(str(round(255 * float(image.max()))) for image, _ in dataset)

    dataset = open_dataset(path, (4, 4, 1))
    return {
        "levels": levels(),
        "labels": " ".join(str(label) for _, label in dataset),
        "classes": " ".join(dataset.class_names),
        "held out": levels(held_out=3, part="held_out"),
        "subset": levels(subset=6, held_out=2, subset_seed=5),
    }
