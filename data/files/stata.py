"""Stata files, with their value labels."""

from typing import Any

import pandas as pd

from .labelled import with_labels
from .options import Reading


def read_stata(file: Any, reading: Reading) -> pd.DataFrame:
    """pandas reads the dates, and takes ``.`` and ``.a`` to ``.z`` as missing."""
    with pd.io.stata.StataReader(file, convert_categoricals=False) as reader:
        frame = reader.read()
        has_labels = bool(reader.value_labels())
    labels = {}
    if has_labels:
        import pyreadstat  # pandas does not say which variable has which set of labels

        file.seek(0)
        labels = pyreadstat.read_dta(file, metadataonly=True)[1].variable_value_labels
    return with_labels(frame, labels, reading)
