"""The public names, signatures and flags, as plain values."""

import argparse
import dataclasses
import enum
import inspect
from importlib import import_module

from diffopf.cli.main import COMMANDS

PACKAGES = ("diffopf", "diffopf.learn", "diffopf.report")


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def members(cls):
    """A class's own public methods with their parameters, and its attributes with None."""
    if issubclass(cls, enum.Enum):
        return {f"{member.name}={member.value}": None for member in cls}
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for owner in reversed(cls.__mro__):
        if owner.__module__.startswith("diffopf"):
            for name in vars(owner):
                value = getattr(cls, name)
                found[name] = parameters(value) if callable(value) and "__" not in name[:2] else None
    public = {name: value for name, value in found.items() if not name.startswith("_")}
    return {"()": parameters(cls.__init__), **public}


def flags(command):
    parser = argparse.ArgumentParser()
    import_module(f"diffopf.cli.{command}").add_arguments(parser)
    return [name for action in parser._actions for name in action.option_strings or [action.dest]]


def surface():
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            if inspect.isclass(value):
                found |= {f"{path}.{member}": signature for member, signature in members(value).items()}
            else:
                found[path] = parameters(value)
    return found | {f"diffopf {command} {flag}": None for command in COMMANDS for flag in flags(command)}
