"""Trains and uses Heat Diffusion Models. See `python launch.py --help`."""

from hdm_jax.cli import main

if __name__ == "__main__":
    main()
