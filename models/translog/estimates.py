"""Semi-elasticities for any products, pooled or by the forest, with how they respond to the
data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...data.markets.sales import named_products
from ...data.notes import AgainstTheory, NoEstimate, NoStandardError, Note, WeakInstrument
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import Statistic, few_units_warning, sandwich_error
from ...inference.labelled.flat import unflatten
from ...inference.running.parallel import parallel_map, slices
from .forest import Forest, little_bags_error
from .instrumental import Instrumented

Output = TypeVar("Output")
TARGETS_AT_ONCE = 128


def _computed_once(compute: Callable[[], Output]) -> Callable[[], Output]:
    """Like ``functools.cache``, whose local functions cannot be sent to other processes."""
    kept: list[Output] = []

    def value() -> Output:
        if not kept:
            kept.append(compute())
        return kept[0]

    return value


@dataclass(frozen=True, eq=False)
class Slopes:
    """Minus the slope of an outcome on the log price, at some target products."""

    estimate: np.ndarray
    first_stage_f: np.ndarray
    errors: np.ndarray
    """(trees or products, targets): what ``std_error`` turns into standard errors."""
    std_error: Callable[[np.ndarray], np.ndarray]
    influence: Callable[[], np.ndarray]
    reweighted: Callable[[np.ndarray], np.ndarray]

    def mapped(self, linear: Callable[[np.ndarray], np.ndarray]) -> "Slopes":
        """Under a linear map of the last axis. The strengths stay those of the targets."""
        return Slopes(
            linear(self.estimate),
            self.first_stage_f,
            linear(self.errors),
            self.std_error,
            lambda: linear(self.influence()),
            lambda weights: linear(self.reweighted(weights)),
        )

    def replaced(self, where: np.ndarray, other: "Slopes") -> "Slopes":
        """``other`` has values for the targets ``where``, from trees of the same bags."""

        def merged(own: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            own = own.copy()
            own[..., where] = theirs
            return own

        return Slopes(
            merged(self.estimate, other.estimate),
            merged(self.first_stage_f, other.first_stage_f),
            merged(self.errors, other.errors),
            self.std_error,
            lambda: merged(self.influence(), other.influence()),
            lambda weights: merged(self.reweighted(weights), other.reweighted(weights)),
        )

    def statistic(self, like: xr.Dataset, units: int, shift: float = 0.0, **rest: Any) -> Statistic:
        """Resampling takes the trees as given, and so misses how the splits vary: about 30% of a
        product's standard error. Its deviations are stretched to the error from little bags."""
        std_error = self.std_error(self.errors)

        @_computed_once
        def stretch() -> np.ndarray:
            return std_error / np.maximum(sandwich_error(self.influence()), 1e-300)

        return Statistic(
            unflatten(self.estimate + shift, like),
            std_error,
            units,
            lambda: stretch() * self.influence(),
            lambda weights: (
                self.estimate + shift + stretch() * (self.reweighted(weights) - self.estimate)
            ),
            **rest,
        )


def pooled(equations: Instrumented, targets: int) -> Slopes:
    """One slope for all, with errors clustered by product."""
    products = equations.own.shape[1]
    found = equations.local(np.ones((1, products)))
    error = sandwich_error(products * found.scores.T)

    def for_all(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*values.shape[:-1], targets))

    return Slopes(
        for_all(found.estimate).copy(),
        for_all(found.first_stage_f).copy(),
        for_all(error[None]),
        lambda errors: np.abs(errors[0]),  # every target has the same error, so they add
        lambda: for_all(products * found.scores.T),
        lambda weights: for_all(equations.estimate(weights)[:, None]),
    )


def by_forest(
    equations: Instrumented, forest: Forest, targets: np.ndarray, workers: int | None
) -> Slopes:
    parts = slices(len(targets), TARGETS_AT_ONCE)

    def solve(part: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found = equations.local(forest.weights(targets[part]))
        return (
            found.estimate,
            found.first_stage_f,
            forest.errors_by_tree(targets[part], found.scores),
        )

    @_computed_once
    def weights() -> list[np.ndarray]:
        return [forest.weights(targets[part]) for part in parts]

    def influence() -> np.ndarray:
        weighted = [each * equations.local(each).scores for each in weights()]
        return len(forest.counts) * np.vstack(weighted).T

    def reweighted(draws: np.ndarray) -> np.ndarray:
        return np.array(
            [np.hstack([equations.estimate(draw * each) for each in weights()]) for draw in draws]
        )

    estimate, first_stage_f, errors = map(
        np.hstack, zip(*parallel_map(solve, parts, workers), strict=True)
    )
    return Slopes(estimate, first_stage_f, errors, little_bags_error, influence, reweighted)


def warnings(slopes: Slopes, products: np.ndarray, sampled: int) -> tuple[Note, ...]:
    """What a reader must be told about these semi-elasticities."""
    undefined = np.isnan(slopes.estimate)
    if undefined.all():
        raise IdentificationError(
            "Once the effects of period, region and group are removed, prices elsewhere do not "
            "move with a product's own. Each group needs two or more products whose prices change."
        )

    def who(flags: np.ndarray) -> str:
        return "all products" if flags.all() else named_products(products[flags])

    notes: list[Note] = []
    if undefined.any():
        notes.append(
            NoEstimate(
                f"There is no estimate for {who(undefined)}: the prices of products like them do "
                "not move apart. Raise min_node_size, or use method='pooled'."
            )
        )
    if np.any(lacking := ~undefined & np.isnan(slopes.errors).any(axis=0)):
        notes.append(
            NoStandardError(
                f"There is no standard error for {who(lacking)}: the estimate rests on two "
                "products, and errors clustered by product need three or more. Use a market with "
                "more products."
            )
        )
    if np.any(weak := slopes.first_stage_f < WEAK_INSTRUMENT):
        notes.append(
            WeakInstrument(
                f"The instrument is weak (first-stage F below {WEAK_INSTRUMENT:g}, down to "
                f"{np.nanmin(slopes.first_stage_f):.3g}) for {who(weak)}, so neither estimates nor "
                "intervals can be trusted. Use longer periods or larger regions, or raise "
                "min_node_size.",
                float(np.nanmin(slopes.first_stage_f)),
            )
        )
    if np.any(wrong := slopes.estimate <= 0):
        notes.append(
            AgainstTheory(
                f"The semi-elasticity is 0 or less for {who(wrong)}, which an index cannot use. "
                "Set floor= in hx.price_index, or use sample(), whose draws are positive."
            )
        )
    return (*notes, *few_units_warning(sampled, "product"))
