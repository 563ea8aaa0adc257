import shutil
from pathlib import Path

import numpy as np
from PIL import Image
from support import failure

from hdm_jax import cli


def test_the_report_and_the_grid(capsys):
    for number in range(100):
        Path(folder := f"pets/train/{'cat' if number < 60 else 'dog'}").mkdir(
            parents=True, exist_ok=True
        )
        Image.new("L", (12, 8), 2 * number).save(f"{folder}/{number:02}.png")
    shutil.copytree("pets/train/dog", "pets/test/dog")
    Path("pets/train/cat/07.png").write_bytes(b"")
    Path("pets/notes.txt").touch()
    cli.main(["data", "pets"])
    printed = " ".join(capsys.readouterr().out.split())
    for fact in [
        "100 images of 8×12×1, 2 classes",
        "Stored as: 8×12×1 (99)",
        "0 is black and 255 is white",
        "cat (60), dog (40)",
        "Splits: train, test",
        "1 other file (notes.txt)",
        "40 files (test/dog/60.png",
        "Bad: pets/train/cat/07.png: it is empty",
        "Grid: data_000.png",
    ]:
        assert fact in printed
    grid = np.asarray(Image.open("data_000.png").convert("L"))
    assert grid[50, 50::98].tolist()[:3] == [0, 4, 10]
    assert grid[66:82, 2:50].min() < 100  # the caption's ink
    cli.main(["data", "pets", "--split=test", "--image_size=4", "--channels=3"])
    assert "40 images of 4×4×3" in capsys.readouterr().out
    assert Path("data_001.png").exists()


def test_errors_name_its_flags():
    np.save("deep.npy", np.full((2, 8, 8), 4000, np.uint16))
    assert "as in --value_range 0 4095." in failure("data", "deep.npy")
    assert "already exists" in failure("data", "deep.npy", "--out=deep.npy")
