"""The data of the examples in the docstrings, as the reference page of the manual defines them."""

import warnings

from manual import code_blocks

import hicksian as hx


def example_data():
    scope = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.DataWarning)
        exec(code_blocks("reference.md")[0], scope)
    return scope
