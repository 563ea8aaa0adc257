"""Seeded fuzzing: whatever is wrong with a file, it opens or gives an `InputError`."""

import io
import json
import os
import pickle
import random
import re

import numpy as np
import pytest
from PIL import Image

from hdm_jax.data import open_dataset
from hdm_jax.errors import InputError

ROUNDS = int(os.environ.get("HDM_JAX_FUZZ_ROUNDS", "40"))
# Python holds undecodable bytes of a name so, and a log file cannot.
SURROGATE = re.compile("[\ud800-\udfff]")
PIECES = [
    b"\0",
    b"\xff" * 4,
    b"\x7f",
    b'"',
    b"\n",
    b",",
    b"[",
    b"{",
    b"null",
    b"-",
    b"9" * 30,
    b"/",
]


def mutated(data, rng):
    data = bytearray(data)
    # Most of a tar, and of a row of pixels, is filling.
    places = [place for place, byte in enumerate(data) if byte] or [0]
    for _ in range(rng.randint(1, 3)):
        place = rng.choice(places)
        piece = rng.choice([*PIECES, *(rng.randbytes(1) for _ in range(8)), b""])
        data[place : place + rng.choice([len(piece), len(piece), 1])] = piece
    return bytes(data[: rng.choice(places)] if rng.random() < 0.1 else data)


def with_valid_checksums(tar):
    """Or else hardly any damaged header would get further than its checksum."""
    blocks = [tar[start : start + 512] for start in range(0, len(tar), 512)]
    return b"".join(
        b[:148] + b"%06o\0 " % (sum(b[:148]) + 256 + sum(b[156:])) + b[156:]
        if b[257:260] == b"ust"
        else b
        for b in blocks
    )


@pytest.fixture
def samples(flat_image, tar_of, parquet_of):
    page, stack, array = Image.new("I;16", (4, 4), 60_000), io.BytesIO(), io.BytesIO()
    page.save(stack, "TIFF", save_all=True, append_images=[page] * 2)
    np.save(array, np.zeros((4, 4)))
    members = {"a.png": flat_image(1), "a.cls": b"1", "é" * 60 + ".png": flat_image(2)}
    members["é" * 60 + ".cls"] = b"0"
    rows = [{"file_name": f"{name}.png", "label": name, "split": "train"} for name in "ab"]
    batch = {"data": np.zeros((1, 3072), np.uint8), "labels": [1]}
    return {
        "a.tar": tar_of(members),
        "a.tgz": tar_of(members, "gz"),
        "a.tif": stack.getvalue(),
        "000000.npy": array.getvalue(),
        "a.parquet": parquet_of([1, 2], {"label": ["a", "b"]}, label=[0, 1]),
        "data_batch_1": pickle.dumps(batch, 4),
        "metadata.csv": b'file_name,label,split\na.png,1,train\n"b.png",2,train\n',
        "metadata.jsonl": "\n".join(map(json.dumps, rows)).encode(),
        "dataset.json": b'{"labels": [["a.png", [1, 0]], ["b.png", [0, 1]]]}',
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("which", range(9))
def test_a_damaged_file_never_gives_a_traceback(samples, make_folder, flat_image, which, caplog):
    name, data = list(samples.items())[which]
    is_list = name.startswith(("meta", "dataset"))
    folder = make_folder({name: data} | {f"{n}.png": flat_image(1) for n in "ab" * is_list})
    assert len(open_dataset(folder, (4, 4, 1)))
    for seed in range(ROUNDS):
        damaged = mutated(data, random.Random(seed))
        (folder / name).write_bytes(with_valid_checksums(damaged) if name == "a.tar" else damaged)
        os.utime(folder / name, (seed, seed))
        try:
            for image, _ in open_dataset(folder, (4, 4, 1)):
                assert 0 <= image.min() <= image.max() <= 1
        except InputError as error:
            assert not SURROGATE.search(str(error))
    assert not SURROGATE.search(caplog.text)
