"""The fitted equations and forests, and the semi-elasticities that they give."""

from dataclasses import dataclass

import numpy as np

from . import estimates
from .estimates import Slopes
from .forest import Forest
from .instrumental import Instrumented


@dataclass(frozen=True, eq=False)
class Fitted:
    """The equations and, unless pooled, the forest for each outcome that is used."""

    parts: dict[str, tuple[Instrumented, Forest | None]]
    large: float
    """Products with a higher median share take the log-share estimate."""

    @property
    def main(self) -> tuple[Instrumented, Forest | None]:
        return next(iter(self.parts.values()))

    @property
    def needs_shares(self) -> bool:
        return "log_share" in self.parts

    def at(self, ranks: np.ndarray, share: np.ndarray, workers: int | None = None) -> Slopes:
        """The semi-elasticities of products with these features and median shares."""

        def by(name: str, where: np.ndarray | slice) -> Slopes:
            equations, forest = self.parts[name]
            if forest is None:
                found = estimates.pooled(equations, len(ranks))
            else:
                found = estimates.by_forest(equations, forest, ranks[where], workers)
            return found if name == "share" else found.mapped(lambda x: x * share[where])

        found = by(next(iter(self.parts)), slice(None))
        large = share >= self.large
        return found.replaced(large, by("log_share", large)) if large.any() else found
