"""Every example in the README, the manual and the notebooks runs, and its assertions hold."""

import json
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent


def run_examples(path, namespace):
    for source in re.findall(r"```python\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL):
        exec(compile(source, str(path), "exec"), namespace)
    return namespace


def test_readme_in_jaxs_default_precision(capsys):
    with jax.enable_x64(False):
        run_examples(ROOT / "README.md", {})
    assert "CONVERGED" in capsys.readouterr().out


@pytest.fixture(scope="module")
def getting_started():
    return run_examples(ROOT / "docs" / "index.md", {"__name__": "__main__"})


PAGES = [
    p
    for p in sorted(ROOT.glob("docs/*.md"))
    if "```python" in p.read_text(encoding="utf-8") and p.stem != "index"
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_manual(page, getting_started):
    run_examples(page, dict(getting_started))


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    """It runs, its assertions hold, and it draws as many pictures as it has stored."""
    cells = [cell for cell in json.loads(path.read_text(encoding="utf-8"))["cells"] if "outputs" in cell]
    plt.switch_backend("Agg")
    shown, namespace = [], {}
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.close()))
    for cell in cells:
        exec(compile("".join(cell["source"]), str(path), "exec"), namespace)
    stored = [output for cell in cells for output in cell["outputs"] if "image/png" in output.get("data", ())]
    assert len(shown) == len(stored) > 0
