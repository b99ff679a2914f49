"""Deconvolution: the slight movers' changes, with the stayers' noise taken out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...data.errors import (
    OptionError,
    is_number,
    require_choice,
    require_weights,
)
from ...inference.estimation.statistic import Diagnostics, Statistic
from ...inference.families.estimator import Estimator
from ...inference.labelled.matching import by_label
from ...inference.running.run import Run
from . import statistics
from .deconvolution import Deconvolution, smoothness_of_noise
from .pairs import Bandwidths
from .questions import Question
from .story import StayersStory


@dataclass(frozen=True)
class Deconvolve(Estimator[StayersStory]):
    """The distribution of the marginal effect, from a ratio of characteristic functions.

    Parameters
    ----------
    alpha : float or "estimate"
        The smoothness of the noise; 2 is that of Laplace noise. A larger one widens the automatic
        bandwidths.
    bandwidths : sequence or dict of float, optional
        The four bandwidths h0 to h3 themselves.
    shape : str
        What is fitted to the characteristic function: "normal", or a "mixture" of two.
    locate : str
        A pair lies at the "midpoint" of its regressor, or at its "first" value.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    A unit whose regressor moves by a small step d has ``change = d effect + noise``, and a stayer
    has the noise alone. So the effect's characteristic function is:

        phi_effect(s) = phi_change(s / d) / phi_noise(s / d)

    References
    ----------
    Cooprider, Hoderlein and Meister (2020), in Cooprider (2020), Essays in econometrics, chapter 2.

    Examples
    --------
    >>> model = hx.Stayers("share_soda ~ log(expenditure)", groceries, at=4, noise="local")
    >>> round(model.fit("deconvolution", alpha=2).estimate["mean"].item(), 2)
    0.02
    """

    name = "deconvolution"
    alpha: float | str = 2.0
    bandwidths: Sequence[float] | None = None
    shape: str = "normal"
    locate: str = "midpoint"
    weights: str | None = None

    def __post_init__(self) -> None:
        require_weights(self.weights)
        require_choice("shape", self.shape, ("normal", "mixture"))
        require_choice("locate", self.locate, ("midpoint", "first"))
        alpha: Any = self.alpha
        if alpha != "estimate" and not (is_number(alpha) and alpha >= 0):
            raise OptionError(
                f"alpha must be a number of at least 0, or 'estimate', not {alpha!r}."
            )
        if self.bandwidths is None:
            return
        widths = _in_order(self.bandwidths)
        if (
            len(widths) != 4
            or not all(map(is_number, widths))
            or not 0 <= widths[0] <= widths[1] < widths[2] <= 20 * widths[1]
            or widths[3] <= 0
        ):
            raise OptionError(
                "bandwidths are four numbers, with 0 <= h0 <= h1 < h2 <= 20 h1, and h3 > 0."
            )
        object.__setattr__(self, "bandwidths", widths)

    def fitted(self, story: StayersStory) -> tuple[Deconvolution, Diagnostics]:
        """Choose the bandwidths, and set up the deconvolution.

        Parameters
        ----------
        story : Story
            The prepared data, from ``story.weighted(weights)``.

        Returns
        -------
        deconvolution : Deconvolution
        diagnostics : dict
        """
        pairs = story.pairs
        alpha = smoothness_of_noise(pairs) if isinstance(self.alpha, str) else self.alpha
        widths = Bandwidths(*self.bandwidths) if self.bandwidths else pairs.bandwidths(alpha)
        is_local = story.noise == "local"
        found = Deconvolution.of(
            pairs, story.at, widths, self.locate, self.shape, story.controls, is_local
        )
        diagnostics = {"pairs": len(pairs.step), "stayers": len(found.stayers.step), "alpha": alpha}
        return found, diagnostics | {f"h{number}": width for number, width in enumerate(widths)}

    def answer(self, story: StayersStory, question: Question | None) -> Statistic:
        """Estimate what a question asks for.

        Parameters
        ----------
        story : Story
            The prepared data, from ``story.weighted(weights)``.
        question : Question or None
            None asks for the parameters.

        Returns
        -------
        Statistic
        """
        found, diagnostics = self.fitted(story)
        return statistics.statistic(
            found, story.at, story.design, story.pairs, story.controls, question, diagnostics
        )

    def estimate(self, story: StayersStory, run: Run) -> Statistic:
        story = story.weighted(self.weights)
        found = self.answer(story, None)
        return replace(found, description=story.description, rows_used=story.rows_used())


def _in_order(bandwidths: Any) -> tuple[Any, ...]:
    """h0 to h3, which may come under those names, as in a result's diagnostics."""
    if isinstance(bandwidths, Mapping) or (
        isinstance(bandwidths, pd.Series) and not pd.api.types.is_integer_dtype(bandwidths.index)
    ):
        with_labels = by_label("bandwidths", bandwidths)
        assert with_labels is not None
        bandwidths = with_labels.in_order("bandwidths", {"bandwidth": ["h0", "h1", "h2", "h3"]})
    return tuple(np.ravel(bandwidths).tolist())
