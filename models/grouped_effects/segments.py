"""Tables that describe the groups: who is in them, and which other prices they respond to."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...data.columns.periods import label
from ...data.errors import OptionError, require_columns
from ...data.formulas.design import Design
from ...data.formulas.parsing import Use
from ...data.warning import collecting_warnings
from ...inference.results.result import Result
from ..welfare import meaning
from ..welfare.effects import Elasticity
from ..welfare.subgroups import MISSING, grouping, survey


def profile(design: Design, probability: np.ndarray, columns: Sequence[str]) -> pd.DataFrame:
    rows = design.rows
    table = {("units", ""): probability.sum(axis=0)}
    if np.ptp(rows.weights):
        table["weight", ""] = rows.weights @ probability / len(probability)
    require_columns(columns, rows.columns)

    def mean(values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Over the units that have the column, each counting by its survey weight."""
        part = rows.unit_mean(known)
        own = rows.unit_mean(np.where(known, values, 0)) / part.clip(1e-300)
        weights = probability * (rows.weights * (part > 0))[:, None]
        return own @ weights / np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)

    for name in columns:
        values = rows.values(Use(name))
        known = ~pd.isna(values)
        if values.dtype.kind in "biuf":
            table[name, "mean"] = mean(values, known)
        else:
            groups = grouping(name, [survey(rows, name)], np.ones(len(rows.units)))
            for code, level in enumerate(groups.labels or []):
                if level != MISSING:
                    table[name, label(level)] = mean(groups.codes(rows) == code, known)
        if not known.all():
            table[name, MISSING] = mean(~known, np.ones(len(known), dtype=bool))
    return pd.DataFrame(table, pd.RangeIndex(1, probability.shape[1] + 1, name="group")).T


def competition(
    design: Design, result: Result, prices: Sequence[str] | None, level: float, outcome: str | None
) -> pd.DataFrame:
    if prices is None:
        read = dict.fromkeys(use.column for use in design.regressors.uses)
        prices = [name for name in read if meaning.role_of(design, name) == "other"]
    if not prices:
        raise OptionError(
            "The names do not show which columns are other goods' prices. Pass prices=."
        )
    tables = []
    for price in prices:
        with collecting_warnings():  # that a price is left out is the answer here, not a doubt
            table = result.effect(
                Elasticity(price, "group", role="other", outcome=outcome)
            ).summary(level)
        selects = getattr(result.record.estimator, "lasso", False)
        kept = table["estimate"] != 0 if selects else table["lower"] * table["upper"] > 0
        tables.append(table.assign(group=np.arange(len(table)) + 1, price=price)[kept])
    found = (
        pd.concat(tables)
        .set_index(["group", "price"])
        .sort_index(level="group", sort_remaining=False)
    )
    return found.assign(relation=np.where(found["estimate"] > 0, "substitute", "complement"))
