"""Held-out images are chosen by index, so stored models rely on the order of every source.

`order.json` is what `layouts.described` gave for the release whose runs are of format 3.
"""

import json
import runpy
from pathlib import Path

import pytest

from hdm_jax.data import open_dataset

LAYOUTS = runpy.run_path(str(Path(__file__).with_name("layouts.py")))
FROZEN = json.loads(Path(__file__).with_name("order.json").read_text())


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    assert LAYOUTS["write"](folder) == list(FROZEN)
    return folder


@pytest.mark.parametrize("source", FROZEN)
def test_rows_classes_and_held_out_images_are_frozen(root, source):
    assert LAYOUTS["described"](open_dataset, root / source) == FROZEN[source]
