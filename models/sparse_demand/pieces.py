"""Which share regression answers for which subgroup.

A dictionary that does not know the subgroups gives them all the same demand. So each then gets a
share regression and a Riesz representer from its own rows. One that does know them is used as it
is, and checked.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...data.columns.precision import sample_of
from ...data.errors import listed
from ...data.formulas.design import Design
from ...data.formulas.parsing import Use
from ...data.notes import Note, UnlikeSubgroups
from ...inference.estimation.statistic import FEW_UNITS
from ...inference.estimation.subgroup_check import own_gaps, unlike_subgroups
from ...inference.labelled.flat import labels
from ..welfare.effects import By, Quantiles
from .questions import Asked
from .scores import CrossFit
from .target import Target


@dataclass(frozen=True, eq=False)
class Piece:
    """Some neighbouring values of an effect, and the share regression of each split for them."""

    target: Target
    fits: list[CrossFit]

    @property
    def is_own(self) -> bool:
        """Whether the fits are to one subgroup's rows alone."""
        return self.fits[0].pooled is not None


def in_the_model(by: By, design: Design) -> bool:
    """Whether the formula or the instrument reads this column, or one that ranks rows as it does,
    such as its logarithm."""
    name = by.variable if isinstance(by, Quantiles) else str(by)
    sides = [side for side in (design.outcome, design.regressors, design.extra) if side]
    read = {use.column for side in sides for use in side.uses if not use.lag}
    if name in read or not isinstance(by, Quantiles):
        return name in read
    rows = design.rows
    sample = sample_of(len(rows))

    def ranks(column: str) -> np.ndarray:
        return pd.Series(rows.values(Use(column))[sample]).rank().to_numpy()

    numeric = [column for column in read if rows.columns[column].dtype.kind in "iuf"]
    own = ranks(name)
    return any(np.array_equal(ranks(column), own) for column in numeric)


def pieces_of(
    asked: Asked, fits: list[CrossFit], penalty: float | str, separate: bool = True
) -> tuple[list[Piece], tuple[Note, ...]]:
    """In the order of the effect's values. Without ``separate`` the pooled fits serve for all."""
    dictionary = fits[0].dictionary
    rows = dictionary.design.rows
    groups = asked.question.grouping
    whole = [Piece(asked.target, fits)]
    if groups.labels is None or len(groups.labels) == 1:
        return whole, ()
    if not separate or in_the_model(groups.by, dictionary.design):
        return whole, _check_pooled(asked, fits[0])
    pieces = []
    for target in asked.target.subgroups():
        [inside] = target.member
        mixture = target.importance * rows.unit_mean(inside)
        alone = replace(target, mixture=mixture / mixture.mean())
        if _stands_alone(alone, fits):
            pieces.append(Piece(alone, [fit.within(inside, penalty) for fit in fits]))
        else:
            pieces.append(Piece(target, fits))
    pooled = [name for name, piece in zip(groups.labels, pieces, strict=True) if not piece.is_own]
    if not pooled:
        return pieces, (Note("Each subgroup's demand is fitted to its own rows."),)
    message = (
        f"Group {listed(pooled)} has too few units, or too little variation, for a demand of its "
        "own. It is given the demand of all the rows, at its own regressors. Merge small "
        "subgroups, or put the column in the formula."
    )
    return pieces, (UnlikeSubgroups(message),)


def _stands_alone(target: Target, fits: list[CrossFit]) -> bool:
    """Whether a subgroup's own rows identify its effect, and can be cross-validated."""
    dictionary = fits[0].dictionary
    [inside] = target.member
    units = np.flatnonzero(target.mixture)
    if len(units) < FEW_UNITS or any(len(np.unique(x.split.block[units])) < 4 for x in fits):
        return False
    gram = replace(fits[0].split, member=inside).sums[0].sum(axis=0)
    return not dictionary.unidentified(gram).carry(target.mean_loading(dictionary)).any()


def _check_pooled(asked: Asked, fit: CrossFit) -> tuple[Note, ...]:
    dictionary = fit.dictionary
    rows = dictionary.design.rows
    root = np.sqrt(dictionary.weights)[rows.unit, None]
    member = asked.target.member & (root.T > 0)
    scale = asked.scale.mean(axis=0)
    loading = asked.target.mean_loading(dictionary)
    gradients = (loading / scale[:, None]).reshape(len(member), -1, loading.shape[1], 1)
    gaps, p_values = own_gaps(
        root * dictionary.matrix, root * dictionary.outcome[:, None], rows, member, gradients
    )
    estimate = asked.question.ratio(loading @ fit.coef.mean(axis=0), scale)
    remedy = (
        "Add terms that let demand differ between them, such as their products with the price, or "
        "fit each subgroup by itself."
    )
    return unlike_subgroups(labels(asked.question.template), estimate, gaps, p_values, remedy)
