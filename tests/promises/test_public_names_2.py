"""Programs written against release 1bea3d5 keep working."""

import json

import pytest

from . import test_public_names as first_release
from .stored_objects import FOLDER

RELEASED = json.loads((FOLDER.with_name("format_2") / "interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_name_keeps_its_parameters_and_attributes(name, monkeypatch):
    monkeypatch.setattr(first_release, "RELEASED", RELEASED)
    first_release.test_name_keeps_its_parameters_and_attributes(name)
