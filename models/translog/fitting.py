"""From the options of ``fit`` to semi-elasticities: which forests are grown, and how they
combine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.changes import Changes
from ...data.errors import (
    OptionError,
    chosen_options,
    is_number,
    require_choice,
    require_count,
    require_flag,
)
from . import estimates
from .estimates import Slopes
from .forest import Forest, Tuning
from .instrumental import Instrumented

DEFAULTS: dict[str, dict[str, Any]] = {
    "forest": {**Tuning()._asdict(), "outcome": "share", "largest": 0.0},
    "pooled": {"outcome": "share"},
}


def checked_tuning(method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    tuning = chosen_options(method, given, DEFAULTS)
    require_choice("outcome", tuning["outcome"], ("share", "log_share"))
    if method == "pooled":
        return tuning
    require_count("trees", tuning["trees"], least=20)
    require_count("min_node_size", tuning["min_node_size"], least=2)
    require_count("mtry", 1 if tuning["mtry"] is None else tuning["mtry"])
    require_flag("honesty", tuning["honesty"])
    # Intervals need every tree of a bag to come from one half of the products.
    for name, most in {
        "sample_fraction": 0.5,
        "honesty_fraction": 1,
        "alpha": 0.5,
        "largest": 1,
    }.items():
        if not is_number(tuning[name]) or not 0 <= tuning[name] <= most:
            raise OptionError(f"{name} must lie between 0 and {most}, not {tuning[name]!r}.")
    if tuning["largest"] and tuning["outcome"] == "log_share":
        raise OptionError(
            "largest= replaces values by those of outcome='log_share'. Give only one."
        )
    return tuning


@dataclass(frozen=True, eq=False)
class Fitted:
    """The equations and, unless pooled, the forest for each outcome that is used."""

    parts: dict[str, tuple[Instrumented, Forest | None]]
    large: float
    """Products with a higher median share take the log-share estimate."""

    @classmethod
    def of(
        cls,
        changes: Changes,
        group: np.ndarray,
        ranks: np.ndarray,
        share: np.ndarray,
        tuning: Mapping[str, Any],
        seed: int | None,
        workers: int | None,
    ) -> "Fitted":
        parts, largest = {}, tuning.get("largest", 0)
        for name in [tuning["outcome"], *["log_share"] * bool(largest)]:
            outcome, forest = getattr(changes, name), None
            if seed is not None:
                options = Tuning(*(tuning[field] for field in Tuning._fields))
                forest = Forest.grow(changes, outcome, ranks, options, seed, workers)
            parts[name] = Instrumented.of(changes, outcome, group), forest
        return cls(parts, float(np.quantile(share, 1 - largest)) if largest else np.inf)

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

        found, large = by(next(iter(self.parts)), slice(None)), share >= self.large
        return found.replaced(large, by("log_share", large)) if large.any() else found
