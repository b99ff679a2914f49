"""Samplers. NUTS serves every story, and a family may add a faster one for the same posterior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Generic

from ...data.errors import OptionError, listed, require_choice
from ...data.notes import Note
from ..posteriors.chains import Chain, run_gibbs
from ..posteriors.chosen_priors import is_plain_scale, is_positive
from ..posteriors.gradients import Density, nuts_on_gradient
from ..posteriors.priors import FOR_LOCATIONS, Prior
from ..posteriors.sampling import Posterior, nuts, read_trace, summarised
from ..posteriors.settings import Sampling
from ..running.run import Run
from .story import Report, Story, StoryType


class Sampler(ABC, Generic[StoryType]):
    """The base of a family's own sampler, which must draw from the story's PyMC posterior.

    Attributes
    ----------
    name : str
        What ``sample(method=)`` calls it.
    takes : tuple of str
        Which of "tune" and "target_accept" apply to it.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ("tune", "target_accept")

    def why_unsuited(self, story: StoryType) -> str | None:
        """Say if it cannot sample this story. ``method="auto"`` then takes the next sampler.

        Parameters
        ----------
        story : Story
            The story to be sampled.

        Returns
        -------
        str or None
            The reason and the remedy.
        """
        return None

    def takes_prior(self, prior: Prior, default: Prior) -> bool:
        """Say if it can sample under this prior. If not, ``method="auto"`` takes NUTS.

        Parameters
        ----------
        prior, default : Prior
            The user's, and the one that it replaces.

        Returns
        -------
        bool
            By default, true for a normal or flat prior on a location, and for a density on all
            positive numbers on a scale.
        """
        if is_positive(default):
            return is_plain_scale(prior)
        return isinstance(prior, FOR_LOCATIONS)

    @abstractmethod
    def sample(self, story: StoryType, report: Report, sampling: Sampling, run: Run) -> Posterior:
        """Draw from the posterior.

        Parameters
        ----------
        story : Story
            The prepared data.
        report : Report
            What the story reports, and how its draws are finished.
        sampling : Sampling
            The ``priors``, and the numbers of ``draws``, ``chains`` and steps to ``tune``.
        run : Run
            The seed and the workers.

        Returns
        -------
        Posterior
        """


class Nuts(Sampler[Story]):
    """nutpie, on the compiled PyMC model."""

    name = "nuts"

    def takes_prior(self, prior: Prior, default: Prior) -> bool:
        return True

    def sample(self, story: Story, report: Report, sampling: Sampling, run: Run) -> Posterior:
        tree = nuts(story.collapsed(sampling.priors), report.variables, sampling, run)
        return read_trace(tree, report.variables, report.reported, report.finish)


class DirectNuts(Sampler[StoryType]):
    """NUTS on a density whose gradient is written out, with nothing to compile."""

    name = "direct"

    def takes_prior(self, prior: Prior, default: Prior) -> bool:
        return type(prior) is type(default)

    @abstractmethod
    def density(self, story: StoryType, priors: Mapping[str, Prior]) -> Density: ...

    def sample(self, story: StoryType, report: Report, sampling: Sampling, run: Run) -> Posterior:
        density = self.density(story, sampling.priors)
        return nuts_on_gradient(density, sampling, run, report.finish, report.reported)


class Gibbs(Sampler[StoryType]):
    """A Markov chain that is written by hand."""

    name = "gibbs"
    takes = ("tune",)

    @abstractmethod
    def chain(self, story: StoryType, priors: Mapping[str, Prior], run: Run) -> Chain: ...

    def sample(self, story: StoryType, report: Report, sampling: Sampling, run: Run) -> Posterior:
        draws = run_gibbs(self.chain(story, sampling.priors, run), sampling, run)
        return summarised(report.finish(draws), list(report.reported))


AnySampler = Sampler[Any]


def chosen_sampler(
    samplers: Sequence[AnySampler], method: str, story: Story, priors: Mapping[str, Prior]
) -> tuple[AnySampler, list[Note]]:
    """The one of that name, or for "auto" the first that suits the story and the priors; and a
    remark if the priors ruled out a faster one."""
    by_name = {each.name: each for each in (*samplers, Nuts())}
    require_choice("method", method, ("auto", *by_name))
    if method != "auto":
        sampler = by_name[method]
        if reason := sampler.why_unsuited(story):
            raise OptionError(reason)
        if reason := _why_not_under(priors, sampler, story):
            raise OptionError(f"{reason} Use method='nuts', or 'auto'.")
        return sampler, []
    suited = [each for each in by_name.values() if not each.why_unsuited(story)]
    sampler = next(each for each in suited if not _why_not_under(priors, each, story))
    if sampler is suited[0]:
        return sampler, []
    reason = _why_not_under(priors, suited[0], story)
    return sampler, [Note(f"{reason} So NUTS ran on the PyMC model, which is slower.")]


def _why_not_under(priors: Mapping[str, Prior], sampler: AnySampler, story: Story) -> str | None:
    defaults = story.default_priors()
    refused = [
        f"{name} ~ {prior}"
        for name, prior in priors.items()
        if name not in defaults or not sampler.takes_prior(prior, defaults[name])
        if prior != defaults.get(name) and not isinstance(sampler, Nuts)
    ]
    return f"The {sampler.name} sampler cannot use {listed(refused)}." if refused else None
