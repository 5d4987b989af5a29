"""A description of the public interface. Under each release it gave that format's `interface.json`."""

import dataclasses
import inspect

import jaxscp as scp

# The methods of a result, or of a base class, that users call or override.
_METHODS = "on of value prox envelope_gradient project interior smoothed solve __call__".split()  # noqa: SIM905


def parameters(function):
    """Each parameter's name, its kind, and its default if that is a plain value."""

    def default(value):
        is_plain = value is None or isinstance(value, bool | int | float | str | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if is_plain else "some"

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in listed if p.name != "self"]


def described(thing):
    if inspect.isfunction(thing):
        return {"calls": {"": parameters(thing)}, "attributes": []}
    if thing is scp.Status:
        return {"calls": {}, "attributes": [f"{each.name}={each.value}" for each in thing]}
    calls = {name: parameters(getattr(thing, name)) for name in _METHODS if name in dir(thing)}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else []
    return {"calls": calls | {"": parameters(thing.__init__)}, "attributes": [each.name for each in fields]}


def public_interface():
    return {
        f"{module.__name__}.{name}": described(getattr(module, name))
        for module in (scp, scp.models)
        for name in module.__all__
        if name != "models"
    }
