"""The mathematics: pure functions on images in [-1, 1], with no Flax, files or configs."""
