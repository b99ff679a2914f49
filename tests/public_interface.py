"""The public interface as plain values. ``python tests/public_interface.py FILE`` stores it."""

import inspect
import json
import pkgutil
import sys
import warnings
from pathlib import Path

import typer
from families import CASES

import hicksian as hx
from hicksian.cli import app


def is_ours(item):
    return (getattr(item, "__module__", None) or "").startswith("hicksian")


def members(item):
    """The public members of a module or a class that Hicksian defines."""
    if inspect.ismodule(item):
        defined = [x for x, y in vars(item).items() if getattr(y, "__module__", 0) == item.__name__]
        names = getattr(item, "__all__", defined)
    else:
        names = [name for base in item.__mro__ if is_ours(base) for name in vars(base)]
    return {name: getattr(item, name) for name in names if not name.startswith("_")}


def public_items(item=hx, path="hx"):
    for name, member in members(item).items():
        if inspect.isclass(item) and inspect.isclass(member):
            continue  # a family's story takes the family's own arguments
        yield f"{path}.{name}", member
        if inspect.ismodule(member) or inspect.isclass(member):
            yield from public_items(member, f"{path}.{name}")


def arguments(item):
    """Each as it would be written, with stars before those that cannot be given by position."""
    if not (inspect.isclass(item) or inspect.isroutine(item)) or not is_ours(item):
        return []
    if inspect.isclass(item) and issubclass(item, BaseException):
        return []
    if inspect.isclass(item) and is_ours(item.__init__):
        return arguments(item.__init__)[1:]
    stars = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": "*,"}
    return [
        stars.get(each.kind.name, "")
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(item).parameters.values()
        if not each.name.startswith("_")
    ]


def attributes(instance):
    return [name for name in dir(instance) if not name.startswith("_")]


def instances():
    """Attributes that exist only once a class has been called."""
    models = {name: case.build() for name, case in CASES.items() if name in hx.__all__}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        result = models["RandomSlopes"].fit()
    return models | {"result": result, "record": result.record}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
        for name, command in commands.items()
    }


def interface():
    return {
        "arguments": {path: arguments(item) for path, item in public_items()},
        "attributes": {name: attributes(each) for name, each in instances().items()},
        "flags": flags(),
        "modules": {"hicksian": [x.name for x in pkgutil.walk_packages(hx.__path__, "hicksian.")]},
    }


if __name__ == "__main__":
    parts = [
        json.dumps(part)
        + ": {\n"
        + ",\n".join(f"{json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
        + "\n}"
        for part, rows in interface().items()
    ]

    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")
