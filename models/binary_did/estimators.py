"""Estimators of a treatment's effect on a yes-or-no outcome."""

from dataclasses import dataclass, replace

from ...data.errors import OptionError, is_number, require_weights
from ...inference.estimation.statistic import Statistic
from ...inference.families.estimator import Estimator
from ...inference.running.run import Run
from .fitting import Fit
from .questions import Question
from .story import TreatmentStory


class TreatmentEstimator(Estimator[TreatmentStory]):
    bandwidth: float = 1.0
    """A field only of the estimators that smooth."""
    weights: str | None = None

    def __post_init__(self) -> None:
        require_weights(self.weights)
        if not is_number(self.bandwidth) or self.bandwidth <= 0:
            raise OptionError(f"bandwidth must be a positive number, not {self.bandwidth!r}.")

    def fitted(self, story: TreatmentStory, question: Question) -> Fit:
        """Fit the curves. A subgroup has thresholds of its own, so it is conditioned on too.

        Parameters
        ----------
        story : Story
            The prepared data, from ``story.weighted(weights)``.
        question : Question
            From ``story.question(effect)``.

        Returns
        -------
        Fit
        """
        groups = question.like.coords.get("group")
        subgroups = [""] if groups is None else [f" {x}" for x in groups.values]
        cells = story.cells * len(subgroups) + question.subgroup
        names = [f"{a}{b}".removeprefix("all ") for a in story.cell_names for b in subgroups]
        return Fit.of(story.units, story.direction, cells, names, self.name, self.bandwidth)

    def answer(self, story: TreatmentStory, question: Question) -> Statistic:
        """Estimate what a question asks for.

        Parameters
        ----------
        story : Story
            The prepared data, from ``story.weighted(weights)``.
        question : Question
            From ``story.question(effect)``.

        Returns
        -------
        Statistic
        """
        return self.fitted(story, question).statistic(question, story.special)

    def estimate(self, story: TreatmentStory, run: Run) -> Statistic:
        story = story.weighted(self.weights)
        return replace(self.answer(story, story.question()), rows_used=story.rows_used())


@dataclass(frozen=True)
class _Smoothed(TreatmentEstimator):
    bandwidth: float = 1.0
    weights: str | None = None


@dataclass(frozen=True)
class _Unsmoothed(TreatmentEstimator):
    weights: str | None = None


@dataclass(frozen=True)
class Semiparametric(_Smoothed):
    """Kernel regressions for the thresholds, with normal tails beyond the data.

    Parameters
    ----------
    bandwidth : float
        A multiple of the automatic bandwidths.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    The treated's counterfactual is ``F(z) = integral of F_B(z - v) dF_V(v)``. F_B is a probit
    of their first outcome on z, plus a kernel regression of its residuals. The trend's distribution
    F_V is fitted to the controls. ``att`` is the treated's mean outcome less their mean of F.

    References
    ----------
    Cooprider, Hoderlein and Wewel (2020), in Cooprider (2020), Essays in econometrics, chapter 3.

    Examples
    --------
    >>> model = hx.BinaryDiD(purchases, "bought", "taxed", "price")
    >>> round(model.fit("semiparametric").estimate["att"].item(), 2)
    -0.16
    """

    name = "semiparametric"


@dataclass(frozen=True)
class Nonparametric(_Smoothed):
    """Local linear regressions for the thresholds, which the special regressor must span.

    Parameters
    ----------
    bandwidth : float
        A multiple of the automatic bandwidths.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    As in ``Semiparametric``, ``F(z) = integral of F_B(z - v) dF_V(v)``, but F_B is a local linear
    regression of the treated's first outcome on z.

    References
    ----------
    Cooprider, Hoderlein and Wewel (2020), in Cooprider (2020), Essays in econometrics, chapter 3.

    Examples
    --------
    >>> model = hx.BinaryDiD(purchases, "bought", "taxed", "price")
    >>> round(model.fit("nonparametric").estimate["att"].item(), 2)
    -0.16
    """

    name = "nonparametric"


@dataclass(frozen=True)
class Parametric(_Unsmoothed):
    """Normal thresholds and a normal trend, by a probit for each arm and period.

    Parameters
    ----------
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    The counterfactual chance is ``Phi((z - m_B - m_V) / sqrt(s_B^2 + s_V^2))``. The treated's first
    probit gives m_B and s_B, and the change between the controls' probits gives m_V and s_V.

    References
    ----------
    Cooprider, Hoderlein and Wewel (2020), in Cooprider (2020), Essays in econometrics, chapter 3.

    Examples
    --------
    >>> model = hx.BinaryDiD(purchases, "bought", "taxed", "price")
    >>> round(model.fit("parametric").estimate["att"].item(), 2)
    -0.16
    """

    name = "parametric"


@dataclass(frozen=True)
class LinearBaseline(_Unsmoothed):
    """The usual linear difference in differences, as a baseline.

    Parameters
    ----------
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``att`` is d in the regression ``y = a + b treated + c after + d treated after + e z``.

    References
    ----------
    Cooprider, Hoderlein and Wewel (2020) argue against it.

    Examples
    --------
    >>> model = hx.BinaryDiD(purchases, "bought", "taxed", "price")
    >>> round(model.fit("linear").estimate["att"].item(), 2)
    -0.16
    """

    name = "linear"


@dataclass(frozen=True)
class ProbitBaseline(_Unsmoothed):
    """The usual probit difference in differences, as a baseline.

    Parameters
    ----------
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``att`` is the treated's mean of ``Phi(x + d) - Phi(x)``, where ``x = a + b + c + e z`` is the
    index of a probit on arm, period and z, and d the coefficient on arm times period.

    References
    ----------
    Puhani (2012), as discussed by Cooprider, Hoderlein and Wewel (2020).

    Examples
    --------
    >>> model = hx.BinaryDiD(purchases, "bought", "taxed", "price")
    >>> round(model.fit("probit").estimate["att"].item(), 2)
    -0.16
    """

    name = "probit"
