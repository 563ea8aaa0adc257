"""The pages whose Python examples stand alone run as they are written."""

import re

import pytest
from support import ROOT


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("page", "pictures"),
    [("README.md", 1), ("docs/editing.md", 4), ("docs/method.md", 0)],
)
def test_a_pages_examples_run_in_order(page, pictures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert examples
    exec("\n".join(examples), {})
    assert len(list(tmp_path.glob("*.png"))) == pictures
