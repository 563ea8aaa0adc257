"""The manual's picture of what heat does to an image and to its noise."""

import jax
import numpy as np
from matplotlib.figure import Figure

import hdm_jax

HEATS = {"Negative heat": -2, "No heat: DDPM": 0, "Default heat": 1, "More heat": 2.5}


def main() -> None:
    key, model = jax.random.key(0), hdm_jax.load("cifar10")
    image = hdm_jax.sample(model, key, labels=["horse"])
    noise = np.random.default_rng(0).normal(size=(1, 32, 32, 1)).repeat(3, axis=-1) / 8 + 0.5
    A = hdm_jax.heat_operator((32, 32))
    figure = Figure(figsize=(6.6, 3.5), layout="constrained")
    panels = figure.subplots(2, len(HEATS), subplot_kw={"xticks": [], "yticks": []})
    for column, (title, T) in zip(panels.T, HEATS.items(), strict=True):
        column[0].set_title(f"{title}\nheat.steps={T}", fontsize=9)
        column[0].imshow(hdm_jax.apply_heat(A, image, T)[0].clip(0, 1))
        column[1].imshow(hdm_jax.apply_heat(A, noise, -T)[0].clip(0, 1))
    panels[0, 0].set_ylabel("Image, at the end", fontsize=9)
    panels[1, 0].set_ylabel("Noise, at the start", fontsize=9)
    figure.savefig("docs/images/heat.png", dpi=100)


if __name__ == "__main__":
    main()
