"""The families that have been imported. A file can name one, but never causes an import."""

from .link import home_of

BY_NAME: dict[str, type] = {}
_FAMILIES: dict[tuple[str | None, str], type] = {}


def register(family: type) -> None:
    """A class that is defined again, as in a notebook, takes the place of the earlier one."""
    _FAMILIES[home_of(family), family.__name__] = family
    BY_NAME.setdefault(family.__name__, family)


def find(module: str | None, name: str) -> type | None:
    """``module`` is None for one of Hicksian's own."""
    if (module, name) in _FAMILIES or module is None:
        return _FAMILIES.get((module, name))
    # A script is __main__ when it is run, and has its own name when it is imported.
    namesakes = [
        family
        for (home, other), family in _FAMILIES.items()
        if other == name and home is not None and "__main__" in (home, module)
    ]
    return namesakes[0] if len(namesakes) == 1 else None
