"""What the estimators of the average coefficients share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

from ....data.errors import IdentificationError, OptionError, require_weights
from ....data.formulas.parsing import why_unlisted
from ....inference.estimation.statistic import Statistic
from ....inference.families.estimator import Estimator
from ....inference.labelled.parameters import Given
from ....inference.running.run import Run
from .. import partitioned
from ..average import Average
from ..coefficients import coefficients
from ..common_fit import CommonFit
from ..least_squares import FEW_MOVERS, least_errors
from ..partitioned import InBlocks, PartitionedStory, needs_memory
from ..remarks import on_units, rarely_moving
from ..sample import Sample
from ..simulation import fitted_parameters
from ..story import SlopesStory

AnyStory = SlopesStory | PartitionedStory


def in_memory(story: AnyStory) -> SlopesStory:
    if isinstance(story, PartitionedStory):
        needs_memory("This")
    return story


class OnSample(Estimator[AnyStory]):
    """A subclass that takes instruments or weights makes them fields."""

    instruments: str | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        require_weights(self.weights)
        given = self.instruments
        if given is not None and not (isinstance(given, str) and "~" in given):
            raise OptionError(
                "Write instruments as 'endogenous terms ~ instruments', such as "
                f"'log(price) ~ lag(log(price), 4)', not {given!r}."
            )

    def why_unsaved(self) -> str | None:
        return why_unlisted(self.instruments)

    def sample(self, story: AnyStory) -> Sample:
        """The rows that this estimator uses, given its instruments and weights.

        Parameters
        ----------
        story : Story
            The prepared data.

        Returns
        -------
        Sample
        """
        return in_memory(story).sample(self.instruments, self.weights)


class SlopesEstimator(OnSample):
    """An estimator that solves linear equations in averages over units."""

    between: ClassVar[bool] = False
    """Whether it compares units with one another."""

    @abstractmethod
    def solve(self, sample: Sample) -> Average:
        """Set up and solve the estimator's equations.

        Parameters
        ----------
        sample : Sample
            The rows in use, with any instruments and weights.

        Returns
        -------
        Average
            With the warnings that are this estimator's own.
        """

    def in_blocks(self, story: PartitionedStory) -> InBlocks:
        """The same equations for a panel that is read a block at a time, if it has such a form.

        Parameters
        ----------
        story : Story
            The prepared data.

        Returns
        -------
        InBlocks
        """
        needs_memory(f"method={self.name!r}")

    def average(self, sample: Sample) -> Average:
        """Solve the equations, and check the solution.

        Parameters
        ----------
        sample : Sample
            The rows in use, with any instruments and weights.

        Returns
        -------
        Average
        """
        return self.checked(self.with_common(sample, self.solve), sample)

    def for_common(self) -> "SlopesEstimator":
        """Say whose equations estimate the common terms.

        Returns
        -------
        Estimator
            This one, unless its equations are biased or depend on the outcome.
        """
        return self

    def with_common(self, sample: Sample, solve: Callable[[Sample], Average]) -> Average:
        """Estimate any common terms, and solve on the outcome net of them.

        Parameters
        ----------
        sample : Sample
            The rows in use, with any instruments and weights.
        solve : callable
            Such as ``self.solve``.

        Returns
        -------
        Average
        """
        if sample.common is None:
            return solve(sample)
        gross = self.for_common().solve(sample)
        common = CommonFit.of(sample.common, gross.equations, gross.response())
        return replace(solve(sample.net_of(common.coef)), common=common)

    def checked(self, found: Average, sample: Sample) -> Average:
        """Add the warnings that all these estimators share, of few units and of period shocks.

        Parameters
        ----------
        found : Average
            From ``solve``.
        sample : Sample
            The rows in use, with any instruments and weights.

        Returns
        -------
        Average
        """
        notes = found.notes + on_units(found.equations.weights)
        notes += sample.on_periods(self.between)
        used = found.equations.weights > 0
        if sample.common is not None and used.sum() >= 2 * FEW_MOVERS:
            movers = sample.common.movers(used, self.between)
            notes += rarely_moving(movers, len(used), sample.common.reported, FEW_MOVERS)
        return replace(found, notes=notes, least_error=least_errors(sample.moments, self.between))

    def estimate(self, story: AnyStory, run: Run) -> Statistic:
        if isinstance(story, PartitionedStory):
            return partitioned.coefficients(story, self.in_blocks(story))
        sample = self.sample(story)
        found = self.average(sample)
        used = story.rows_of(sample, found.equations.weights > 0)
        return replace(coefficients(found, sample), rows_used=used)

    def fitted_parameters(self, story: AnyStory, run: Run) -> Given:
        """The story's parameters as this estimator finds them, to simulate from.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        dict
        """
        twin = in_memory(story).twin
        if self.instruments or twin.first_stage or twin.scale == "per_term" or not twin.collapses:
            raise IdentificationError(
                "The parametric bootstrap draws exogenous regressors, slopes of one scale and "
                "normal noise, so it does not suit instruments or scale='per_term', nor another "
                "likelihood= or constants=. Use kind='cluster'."
            )
        found = self.average(self.sample(story))
        return fitted_parameters(twin, found.equations.solution[1:], found.common)
