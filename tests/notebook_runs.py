"""Runs the notebooks. As a program, it does so as Colab would: see `scripts/test --colab`."""

import importlib
import importlib.metadata
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# Runs after the install cell, so that every network is tiny.
SHRINKING = """
import jax, hdm_jax
from hdm_jax.model.building import rebuilt
from hdm_jax.config import replaced
TINY = {"model.channels": 8, "model.groups": 2, "model.multipliers": (1,), "model.blocks": 1}
TINY |= {"model.attention_levels": ()}
def tiny_train(config, *arguments, train=hdm_jax.train, **parts):
    config.update_from_flattened_dict(TINY)
    return train(config, *arguments, **parts)
def tiny_load(name, load=hdm_jax.load):
    model = load(name)
    spec = rebuilt(model.spec, config=replaced(model.config, TINY))
    return hdm_jax.Params(jax.jit(spec.init)(jax.random.key(0)), spec)
hdm_jax.train, hdm_jax.load = tiny_train, tiny_load
"""


def code_cells(path):
    return [c.source for c in nbformat.read(path, as_version=4).cells if c.cell_type == "code"]


def run_notebook(path, folder, source=""):
    """Runs every cell, with two steps of a tiny network, and requires a picture from the last."""
    cells = [re.sub(r"^STEPS = \d+", "STEPS = 2", cell, flags=re.M) for cell in code_cells(path)]
    cells[0] = cells[0].replace('SOURCE = ""', f"SOURCE = {str(source)!r}")
    if path.stem == "train_your_own":  # It tells its reader to run it again.
        cells *= 2
    # Colab's kernel has imported NumPy before the first cell.
    cells = ["import numpy", cells[0], SHRINKING, *cells[1:]]
    cells = [nbformat.v4.new_code_cell(cell) for cell in cells]
    notebook = nbformat.v4.new_notebook(cells=cells)
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": folder}}).execute()
    assert any("image/png" in output.get("data", {}) for output in notebook.cells[-1].outputs)
    return notebook


def check_nothing_is_replaced():
    importlib.invalidate_caches()
    for name, version in re.findall(r"(\S+)==(\S+)", (ROOT / "scripts/colab.txt").read_text()):
        assert importlib.metadata.version(name) == version, f"{name} {version} was replaced"


def main():
    for path in NOTEBOOKS:
        print(f"Running {path.name} from its install cell ...", flush=True)
        subprocess.run([sys.executable, "-m", "pip", "uninstall", "-qqy", "hdm-jax"], check=True)
        with tempfile.TemporaryDirectory() as folder:
            left_out = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info")
            run_notebook(path, folder, shutil.copytree(ROOT, Path(folder, "copy"), ignore=left_out))
        check_nothing_is_replaced()
        assert importlib.metadata.version("hdm-jax"), "the install cell did not install"


if __name__ == "__main__":
    main()
