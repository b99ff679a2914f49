"""The fast samplers: independent draws for the normal story, and Gibbs for the censored one."""

from collections.abc import Mapping
from functools import partial

from ...inference.families.sampler import Gibbs, Sampler
from ...inference.families.story import Report
from ...inference.posteriors.chains import Chain
from ...inference.posteriors.priors import Prior
from ...inference.posteriors.sampling import Posterior, summarised
from ...inference.posteriors.settings import Sampling
from ...inference.running.run import Run
from ...inference.running.seeds import stream
from .censored import Problem, States
from .posterior import ExactPosterior
from .story import SlopesStory
from .twin import Twin
from .variation import for_population

ALMOST_ALL = 0.99
"""With so many proposals accepted, the draws are as good as independent."""


class Exact(Sampler[SlopesStory]):
    name = "exact"
    takes = ()

    def why_unsuited(self, story: SlopesStory) -> str | None:
        if story.scale == "per_term":
            return "A scale per term has no exact sampler. Use method='nuts'."
        if story.instruments or not story.twin.collapses:
            return (
                "The exact sampler needs a normal likelihood, free constants and no instruments. "
                "Use method='auto'."
            )
        return None

    def sample(self, story: SlopesStory, report: Report, sampling: Sampling, run: Run) -> Posterior:
        twin = story.twin
        priors = sampling.priors
        exact = _exact_posterior(twin, priors)
        count = sampling.chains * sampling.draws
        rng = stream(run.seed, "exact")
        drawn = exact.draw(count, rng).by_name()
        mean = exact.mean().by_name()
        sizes = {"chain": sampling.chains, "draw": sampling.draws}
        if twin.variation is not None:
            drawn, shift, accepted = for_population(twin.variation, drawn, priors, rng)
            if accepted < ALMOST_ALL:
                return summarised(twin.label(drawn, sizes), list(report.reported))
            mean["coef"] = mean["coef"] + shift
            mean["centre_error"] = drawn["centre_error"].mean(axis=0)
        estimate = twin.label(mean)[list(report.reported)]
        return Posterior(twin.label(drawn, sizes), {"independent_draws": count}, mean=estimate)


def _exact_posterior(twin: Twin, priors: Mapping[str, Prior]) -> ExactPosterior:
    mean, sd = twin.prior_of_mean(priors)
    scales = priors["slope_sd"], priors["noise_sd"]
    guess = None
    if twin.common is not None:
        # Finding the scales is quick while the common coefficients are held at an estimate.
        known = twin.collapsed.net_of(twin.common.terms.rough_coef[twin.common.kept])
        own = slice(-len(twin.common.kept))
        guess = ExactPosterior(known, mean[own], sd[own], *scales)
    return ExactPosterior(twin.collapsed, mean, sd, *scales, guess)


class CensoredGibbs(Gibbs[SlopesStory]):
    def why_unsuited(self, story: SlopesStory) -> str | None:
        if (story.likelihood, story.scale, story.constants) != ("censored", "common", "free"):
            return (
                "The Gibbs sampler is for likelihood='censored', with a common scale and free "
                "constants. Use method='auto'."
            )
        if story.twin.variation is not None:
            return "The Gibbs sampler does not take mundlak='variation'. Use method='auto'."
        return None

    def chain(self, story: SlopesStory, priors: Mapping[str, Prior], run: Run) -> Chain:
        return partial(States, Problem.of(story.twin, priors), priors)
