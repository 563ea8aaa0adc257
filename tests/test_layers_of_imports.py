import re

from support import ROOT

TOP_DOWN = [
    "cli",
    "evaluation",
    "training",
    "model",
    "checkpoints",
    "data",
    "networks",
    "diffusion",
    "config",
    *("pictures", "tuning", "files", "progress", "devices", "errors"),
]
PACKAGE = ROOT / "hdm_jax"


def imported_by(layer):
    paths = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    source = "\n".join(path.read_text() for path in paths)
    statements = re.findall(r"^ *(?:from (\S+) )?import (.+)", source, re.MULTILINE)
    names = [
        f"{package}.{name}".strip(".").removeprefix("hdm_jax.")
        for package, imported in statements
        for name in imported.split(", ")
    ]
    return {re.match(r"\w+", name)[0] for name in names}


def test_every_module_has_a_layer():
    modules = [*PACKAGE.glob("[a-z]*.py"), *(path.parent for path in PACKAGE.glob("*/__init__.py"))]
    assert {path.stem for path in modules} == set(TOP_DOWN)


def test_imports_point_down():
    for depth, layer in enumerate(TOP_DOWN):
        assert not imported_by(layer) & set(TOP_DOWN[:depth]), layer


def test_the_mathematics_and_the_network_stand_alone():
    assert "jax" in imported_by("diffusion")
    assert not imported_by("diffusion") & {"flax", "config", "pathlib", "ml_collections"}
    assert "diffusion" not in imported_by("networks")
