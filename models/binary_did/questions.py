"""What can be asked, as functions of each treated unit's two chances of the outcome."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import DataError, IdentificationError, counted
from ...inference.labelled.parameters import Coords, labelled
from ...inference.results.record import Effect
from ..welfare.distribution import describe, row_influence, statistic_labels
from ..welfare.effects import By, Contrast, Distribution, Quantiles
from ..welfare.subgroups import grouping
from .units import Names, Units

TERMS = ["threshold", "trend", "treatment"]


@dataclass(frozen=True, repr=False)
class Chances(Effect):
    """The actual and the counterfactual chance of the outcome, along the special regressor."""


@dataclass(frozen=True, repr=False)
class LatentLaw(Effect):
    """The moments of the threshold, the trend and the treatment's shift, among the treated."""


def cells_of(units: Units, by: By) -> tuple[np.ndarray, list[str]]:
    """Each unit's subgroup, by the first period's value, and the subgroups' labels."""
    if by is None:
        return np.zeros(len(units), dtype=int), ["all"]
    name = by.variable if isinstance(by, Quantiles) else by
    values = units.first(name)
    if missing := int(pd.isna(values).sum()):
        raise DataError(
            f"{name} is missing for {counted(missing, 'unit')}. Fill it in, or drop them."
        )
    if isinstance(by, Quantiles):
        groups = grouping(by, [values.astype(float)], units.weights)
        return np.searchsorted(np.asarray(groups.cuts), values), list(groups.labels or [])
    labels = list(grouping(by, [(pd.unique(values), [])], np.ones(len(units))).labels or [])
    codes, levels = pd.factorize(values)
    return np.array([labels.index(label(x)) for x in levels])[codes], labels


@dataclass(frozen=True, eq=False)
class Question:
    """Values are averages over the treated, except those of a distribution.

    ``own`` is (2, treated): the actual and the counterfactual chance at each one's special
    regressor. ``along`` is (2, points, treated): the same at each of the points ``at``.
    """

    effect: Effect | None
    at: np.ndarray
    like: xr.Dataset
    description: str
    subgroup: np.ndarray
    """Of each unit."""
    moved: np.ndarray | None = None
    """(points, treated, covariates): what covariates that read the special regressor gain."""

    @classmethod
    def of(cls, effect: Effect | None, units: Units, at: np.ndarray, names: Names) -> "Question":
        subgroup = np.zeros(len(units), dtype=int)
        subject = f"the chance of {names.outcome}, among the treated"
        layout: dict[str, Coords] = {"att": {}, "catt": {"at": at}}
        words = (
            f"The treatment's effect on {subject}: on average, and at values of {names.special}."
        )
        if isinstance(effect, Chances):
            layout = {name: {"at": at} for name in ("actual", "counterfactual")}
            words = f"At values of {names.special}: {subject}."
        elif isinstance(effect, LatentLaw):
            layout = {"mean": {"term": TERMS}, "sd": {"term": TERMS}, "correlation": {}}
            words = (
                f"The latent terms of the treated, in units of {names.special}, at the "
                "mean covariates. "
                "The correlation is of the threshold with the treatment's shift."
            )
        elif isinstance(effect, Distribution) and effect.of is None:
            layout = {"effect": {"statistic": statistic_labels(effect.quantiles)}}
            words = (
                f"How the effect on {subject}, varies with their {names.special} and covariates."
            )
        elif isinstance(effect, Contrast) and effect == Contrast(
            names.treated, base=0, to=1, by=effect.by
        ):
            subgroup, labels = cells_of(units, effect.by)
            counted_in = units.treated & (units.weights > 0)
            if np.bincount(subgroup[counted_in], minlength=len(labels)).min() == 0:
                raise IdentificationError("Some subgroup has no treated unit.")
            layout = {"effect": {"group": labels} if effect.by else {}}
            words = f"The treatment's average effect on {subject}."
        elif effect is not None:
            raise IdentificationError(
                f"BinaryDiD gives hx.Contrast({names.treated!r}, base=0, to=1, by=...) "
                f"and hx.Distribution(), not {effect!r}."
            )
        like = labelled(
            {name: np.zeros(tuple(map(len, x.values()))) for name, x in layout.items()}, layout
        )
        question = cls(effect, at, like, words, subgroup)
        if question.needs_points:
            return replace(question, moved=units.covariates_moved(at))
        return question

    def shift_along(self, on_terms: np.ndarray, places: np.ndarray | slice) -> np.ndarray:
        """(points, treated), or one column of zeros: what the index gains at each point."""
        if self.moved is None:
            return np.zeros((len(self.at), 1))
        return self.moved[:, places] @ on_terms

    @property
    def needs_points(self) -> bool:
        return self.effect is None or isinstance(self.effect, Chances)

    def by_unit(
        self, own: np.ndarray, along: np.ndarray | None, treated: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each treated unit's values (values, treated), and whether it counts for each."""
        if along is None:
            member = self.subgroup[treated] == np.arange(self.subgroup.max() + 1)[:, None]
            return np.broadcast_to(own[0] - own[1], member.shape), member
        values = (
            np.vstack(list(along))
            if self.effect
            else np.vstack([own[0] - own[1], along[0] - along[1]])
        )
        return values, np.ones(values.shape, dtype=bool)

    def value(
        self, own: np.ndarray, along: np.ndarray | None, treated: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        if isinstance(self.effect, Distribution):
            return describe(own[0] - own[1], weights, self.effect.quantiles)
        values, member = self.by_unit(own, along, treated)
        with np.errstate(invalid="ignore"):
            return (values * member) @ weights / (member @ weights)

    def sampling(
        self, own: np.ndarray, along: np.ndarray | None, treated: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """(treated, values): each one's part of the error from which units are treated."""
        if isinstance(self.effect, Distribution):
            gaps = own[0] - own[1]
            return row_influence(gaps[:, None], weights[:, None], self.effect.quantiles)
        values, member = self.by_unit(own, along, treated)
        mean = self.value(own, along, treated, weights)
        return ((values - mean[:, None]) * _shares(member * weights)).T

    def slopes(self, own: np.ndarray, treated: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(values, treated): the derivatives in each unit's own effect. Those of a quantile are
        spread over the units near it."""
        if not isinstance(self.effect, Distribution):
            return _shares(self.by_unit(own, None, treated)[1] * weights)
        gaps = own[0] - own[1]
        shares = _shares(weights)
        order = gaps.argsort()
        ranks = (shares[order].cumsum() - shares[order] / 2)[order.argsort()]
        apart = (ranks - np.array(self.effect.quantiles)[:, None]) * len(gaps) ** (1 / 3) * 2
        mean, sd = describe(gaps, weights, ())
        moments = [shares, shares * (gaps - mean) / (sd or 1)]
        return np.vstack([*moments, _shares(np.exp(-(apart**2) / 2) * weights)])


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=-1, keepdims=True)
