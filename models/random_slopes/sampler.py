"""The fast samplers: independent draws for the normal story, and Gibbs for the censored one."""

from collections.abc import Mapping
from functools import partial

from ...inference.families.sampler import Gibbs, Sampler
from ...inference.families.story import Report
from ...inference.posteriors.chains import Chain
from ...inference.posteriors.priors import Prior
from ...inference.posteriors.sampling import Posterior
from ...inference.posteriors.settings import Sampling
from ...inference.running.run import Run
from ...inference.running.seeds import stream
from .censored import Problem, States
from .posterior import ExactPosterior
from .story import SlopesStory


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
        mean, sd = twin.prior_of_mean(priors)
        exact = ExactPosterior(twin.collapsed, mean, sd, priors["slope_sd"], priors["noise_sd"])
        count = sampling.chains * sampling.draws
        drawn = exact.draw(count, stream(run.seed, "exact"))
        draws = twin.label(drawn, {"chain": sampling.chains, "draw": sampling.draws})
        return Posterior(draws, {"independent_draws": count}, mean=twin.label(exact.mean()))


class CensoredGibbs(Gibbs[SlopesStory]):
    def why_unsuited(self, story: SlopesStory) -> str | None:
        if (story.likelihood, story.scale, story.constants) != ("censored", "common", "free"):
            return (
                "The Gibbs sampler is for likelihood='censored', with a common scale and free "
                "constants. Use method='auto'."
            )
        return None

    def chain(self, story: SlopesStory, priors: Mapping[str, Prior], run: Run) -> Chain:
        return partial(States, Problem.of(story.twin, priors), priors)
