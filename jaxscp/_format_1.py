"""Pickles name the module of each class. These are the modules of format 1 whose classes have moved."""

import sys
import types

from .form.optimality import Scales
from .runtime.compilation import _FixedFloat

for _name, _class in {"optimality": Scales, "compilation": _FixedFloat}.items():
    _module = sys.modules[f"{__package__}.{_name}"] = types.ModuleType(f"{__package__}.{_name}")
    setattr(_module, _class.__name__, _class)
