"""Tries the library on a GPU, with no download and no data. `scripts/gpu` runs it."""
