"""Draws flat graphics, which the enlarger learns from beside photos."""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SIDE, SHAPES, LETTERS = 256, 24, list("abcdefghijklmnopqrstuvwxyzABCDEFGHKMRSW0123456789")


def graphic(seed: int) -> Image.Image:
    """Returns shapes, lines and letters in flat colours, of which half are saturated."""
    random = np.random.default_rng(seed)
    fine = int(random.choice([1, 4, 4]))  # Most graphics have smoothed edges.

    def colour() -> tuple[int, ...]:
        levels = random.choice([0, 255], 3) if random.random() < 0.5 else random.integers(0, 256, 3)
        return tuple(levels.tolist())

    image = Image.new("RGB", (fine * SIDE, fine * SIDE), colour())
    pen = ImageDraw.Draw(image)
    for _ in range(SHAPES):
        corners = fine * (random.integers(0, SIDE, 2) + random.integers(-70, 70, (3, 2)))
        box = [*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist()]
        match random.integers(5):
            case 0:
                pen.rectangle(box, colour())
            case 1:
                pen.ellipse(box, colour())
            case 2:
                pen.polygon(corners.ravel().tolist(), colour())
            case 3:
                pen.line(corners.ravel().tolist(), colour(), fine * int(random.integers(1, 6)))
            case _:
                font = ImageFont.load_default(fine * int(random.integers(14, 48)))
                pen.text((box[0], box[1]), "".join(random.choice(LETTERS, 6)), colour(), font)
    return image.reduce(fine)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cards.graphics", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--num", type=int, default=40)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for seed in range(args.num):
        graphic(seed).save(args.folder / f"graphic_{seed:03}.png")


if __name__ == "__main__":
    main()
