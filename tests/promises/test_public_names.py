"""Programs written against release c7a9cd0 keep working. This test and its record may not change."""

import json

import pytest

from .interface import public_interface
from .stored_objects import FOLDER

RELEASED = json.loads((FOLDER / "interface.json").read_text())
CURRENT = public_interface()


@pytest.mark.parametrize("name", RELEASED)
def test_name_keeps_its_parameters_and_attributes(name):
    assert set(RELEASED[name]["attributes"]) <= set(CURRENT[name]["attributes"])
    for method, old in RELEASED[name]["calls"].items():
        new = CURRENT[name]["calls"][method]
        positional = [each for each in old if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional
        assert all(each in new for each in old)
        assert all(each in old or each[2] != "required" or each[1].startswith("VAR") for each in new)
