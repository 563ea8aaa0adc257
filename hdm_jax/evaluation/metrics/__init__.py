"""Scores of feature vectors, `(count, dimensions)`. They know nothing of images or networks."""
