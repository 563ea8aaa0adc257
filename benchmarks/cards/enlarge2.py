"""Draws the enlarger's pictures, and times it. `benchmarks.enlarging` has its scores."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import hdm_jax
from benchmarks.timing import alternate
from hdm_jax.evaluation.pairs import bicubic, block_means

# Where each of scikit-image's photos has detail worth a look: the top and the left of a square.
CORNERS = {"chelsea.png": (60, 110), "astronaut.png": (60, 160)}
SIDE, ROUNDS = 128, 5


def save_panels(rows: list[dict[str, np.ndarray]], path: Path) -> None:
    """Saves rows of square images under their titles, at two screen pixels to each of `SIDE`."""
    columns, title = len(rows[0]), 0.12
    height = len(rows) + title
    figure = Figure(figsize=(columns, height), dpi=2 * SIDE)
    for row, images in enumerate(rows):
        for column, (name, image) in enumerate(images.items()):
            place = (column / columns, (len(rows) - 1 - row) / height, 1 / columns, 1 / height)
            axes = figure.add_axes(place)
            axes.imshow(np.clip(image, 0, 1), interpolation="nearest")
            axes.set_title("" if row else name, fontsize=4.5, pad=2)
            axes.set_axis_off()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.cards.enlarge2", description=__doc__)
    parser.add_argument("photos", type=Path, help="scikit-image's data folder")
    parser.add_argument("--model", default="enlarge2")
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    args = parser.parse_args()
    hdm_jax.tune_cpu()
    params, key = hdm_jax.load(args.model), jax.random.key(0)

    def enlarged(image: np.ndarray) -> np.ndarray:
        return np.asarray(hdm_jax.restore(params, key, image[None], scale=2, progress=False))[0]

    rows = []
    for name, (top, left) in CORNERS.items():
        truth = np.asarray(Image.open(args.photos / name), np.float32)[:256, :320] / 255
        small = block_means(truth[None], 2)[0]
        plain = bicubic(small, 2, (False, False))
        shown = {"Bicubic": plain, "enlarge2": enlarged(small), "True photo": truth}
        rows.append({title: x[top:, left:][:SIDE, :SIDE] for title, x in shown.items()})
    save_panels(rows, args.out / "enlarged.png")
    save_panels([dict(list(rows[0].items())[:2])], args.out / "before_and_after.png")

    seconds = alternate({"256²": lambda: enlarged(small[:128, :128])}, ROUNDS)["256²"]
    print(f"To 256²: {np.median(seconds):.2f} s ({seconds.min():.2f} to {seconds.max():.2f})")


if __name__ == "__main__":
    main()
