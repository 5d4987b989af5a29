"""Every example in the README and the manual runs, and its assertions hold."""

import re
from pathlib import Path

import jax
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
