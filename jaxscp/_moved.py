"""Pickles name the module of each class. These are the released names of modules that have since moved."""

import sys

from .form import optimality
from .methods.papers import ilpa, moving_balls, smba, ssqp
from .runtime import arguments, compilation

_MODULES = {
    "optimality": optimality,
    "compilation": arguments,
    "methods.ilpa": ilpa,
    "methods.moving_balls": moving_balls,
    "methods.smba": smba,
    "methods.ssqp": ssqp,
}
sys.modules.update({f"{__package__}.{name}": module for name, module in _MODULES.items()})
# This module is still there, but its class has moved.
vars(compilation)["_FixedFloat"] = arguments._FixedFloat
