"""Trained models, on images in [0, 1]."""
