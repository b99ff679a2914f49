"""Independent draws from the posterior, by way of a grid over the two scales."""

from ...inference.families.sampler import Sampler
from ...inference.families.story import Report
from ...inference.posteriors.sampling import Posterior
from ...inference.posteriors.settings import Sampling
from ...inference.running.run import Run
from ...inference.running.seeds import stream
from .posterior import ExactPosterior
from .story import SlopesStory


class Exact(Sampler[SlopesStory]):
    name = "exact"
    takes = ()

    def why_unsuited(self, story: SlopesStory) -> str | None:
        if isinstance(story, SlopesStory) and story.scale == "per_term":
            return "A scale per term has no exact sampler. Use method='nuts'."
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
