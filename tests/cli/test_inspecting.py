import shutil
from pathlib import Path

import numpy as np
import xarray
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
        "black to white is 0 to 255",
        "cat (60), dog (40)",
        "Splits: train, test",
        "1 other file (notes.txt)",
        "40 image(s) of other splits",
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


def write_classes(*names):
    for name in names:
        Path("pets", name).mkdir(parents=True)
        Image.new("L", (8, 8), 255).save(f"pets/{name}/0.png")


def test_captions_draw_other_alphabets_or_else_give_numbers():
    write_classes("crâne", "crône", "кит", "кот", "犬", "猫")
    cli.main(["data", "pets"])
    grid = np.asarray(Image.open("data_000.png"))
    captions = {grid[98:114, 2 + 98 * n : 98 * (n + 1)].tobytes() for n in range(6)}
    assert len(captions) == 6  # Boxes in place of letters would make each pair alike.


def test_escape_codes_in_names_do_not_reach_the_terminal(capsys):
    write_classes("\x1b[2Jant", "\x9b2Jbee\r")
    cli.main(["data", "pets"])
    Path("pets/\x1b[2Jant/1.png").touch()
    texts = [capsys.readouterr().out, failure("data", "pets"), failure("data", "\x1b[2J.zip")]
    for text in texts:
        assert r"\x1b[2J" in text and not set(text) & set("\x1b\x9b\r")


def test_fields_are_reported_in_their_own_units(capsys):
    sst, ssh = np.linspace([288, -0.02], [292, 0.02], 96, axis=1).reshape(2, 3, 4, 8)
    sst[:, 0, 1:3] = np.nan
    values = {"sst": (sst, {"units": "K"}), "ssh": (ssh, {"units": "m"})}
    xarray.Dataset({k: (("time", "y", "x"), *v) for k, v in values.items()}).to_netcdf("sea.nc")
    cli.main(["data", "sea.nc"])
    printed = " ".join(capsys.readouterr().out.split())
    assert "sst (K): 288 to 292; 6.2% of its cells are missing" in printed
    assert "ssh (m): -0.02 to 0.02; 0.0%" in printed
    grid = np.asarray(Image.open("data_000.png"))
    assert [len(set(grid[5, left])) for left in (5, 20)] == [1, 3]  # Missing cells have a colour.
    cli.main(["data", "sea.nc", "--variables=ssh", "--given=sst", "--fit=crop", "--image_size=2"])
    assert "cropped at random, given 2×2×1" in " ".join(capsys.readouterr().out.split())
    np.save("sea.npy", np.stack([sst, ssh], -1))
    message = failure("data", "sea.npy")
    assert "--standardise" in message
    cli.main(["data", "sea.npy", "--standardise"])
    assert "channel 0: 288 to 292" in capsys.readouterr().out


def test_the_grid_is_not_saved_into_the_source(monkeypatch):
    write_classes("ant", "bee")
    monkeypatch.chdir("pets")
    cli.main(["data", "."])
    assert not list(Path().glob("*.png")) and Path("../data_000.png").exists()
