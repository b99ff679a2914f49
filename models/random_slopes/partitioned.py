"""RandomSlopes on a panel that is read a block of units at a time.

A first pass adds up each block's equations, and a second gives each unit's influence value at
their solution. Between passes nothing is held for a unit but those few numbers.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ...data.errors import DataWarning, OptionError, counted, listed
from ...data.formulas import callers_functions
from ...data.partitioned_design import PartitionedDesign
from ...data.partitions import PartitionedPanel
from ...inference.parallel import Executor, parallel_map
from ...inference.record import Record
from ...inference.statistic import Note, Statistic, sandwich
from ..welfare.functional import Functional, Question
from ..welfare.measures import measure
from ..welfare.subgroups import grouping, survey
from . import averages, fitting, remarks
from .estimator import Estimator, coefficient_statistic
from .least_squares import cluster_correction, least_squares
from .model import RandomSlopes
from .moments import UnitMoments, require_variation, unit_moments
from .ridge import debiased_average, plain_average, unit_ridge
from .unit_regressions import has_full_rank, require_own_regressions

METHODS = ("ridge", "pooled", "fixed_effects", "mean_group")


def _needs_memory(what: str) -> NoReturn:
    raise OptionError(
        f"{what} needs the panel in memory: use panel.load(), or a sample of the units. A "
        f"partitioned panel has fit(method=) for {listed(METHODS)}, and their effects."
    )


@dataclass(frozen=True)
class _Overview:
    """The whole sample. Each block stands as one unit in ``within`` and ``overall``."""

    design: PartitionedDesign
    within: UnitMoments
    overall: UnitMoments
    weights: np.ndarray
    counts: np.ndarray
    moving: np.ndarray
    """In how many units each term moves."""


def _overview(design: PartitionedDesign) -> _Overview:
    def summarise(block: Any) -> tuple[Any, ...]:
        moments, weights = unit_moments(block), block.rows.weights * block.rows.mean_weight
        mean = np.average(moments.mean - moments.mean[0], 0, moments.counts) + moments.mean[0]
        overall = moments.pooled(np.ones(len(weights)), between=True)
        return mean, moments.pooled_within, overall, weights, moments.counts, moments.moving

    fitting.require_constant_and_slope(design.specimen)
    mean, within, overall, weights, counts, moving = zip(*design.first_pass(summarise), strict=True)
    rows, slopes = np.array([each.sum() for each in counts]), len(design.specimen.terms) - 1
    blocks = [
        UnitMoments(rows, np.array(mean), np.array(each), slopes) for each in (within, overall)
    ]
    return _Overview(
        design,
        blocks[0],
        blocks[1],
        np.concatenate(weights),
        np.concatenate(counts),
        np.sum(moving, axis=0),
    )


def _block_estimator(
    block: Any, method: str, tuning: dict[str, Any], whole: UnitMoments
) -> Estimator:
    """A block's share of the equations, with what must be common to all blocks from ``whole``."""
    moments = replace(unit_moments(block), whole=whole)
    weights = block.rows.weights * block.rows.mean_weight
    if method in ("pooled", "fixed_effects"):
        return least_squares(moments, weights, method == "pooled", small_sample=False)
    if method == "mean_group":
        coef = unit_ridge(moments, np.zeros(len(weights))).coef
        return plain_average(coef, weights * has_full_rank(moments))
    factors = fitting.penalty_factors(moments.counts, tuning["penalty_form"])
    units = unit_ridge(moments, tuning["penalty"] * factors)
    return (
        debiased_average(units, weights) if tuning["debias"] else plain_average(units.coef, weights)
    )


class PartitionedSlopes(RandomSlopes):
    """What ``RandomSlopes`` becomes for a partitioned panel."""

    def __init__(
        self, formula: str, panel: PartitionedPanel, *, executor: Executor = None, **story: Any
    ) -> None:
        if story:
            _needs_memory(f"The generative story, and so {listed(story)},")
        run = partial(parallel_map, executor=executor, label="Blocks")
        self.formula, self.data, self._noise = formula, panel, "equal"  # type: ignore[assignment]
        self._make_design = partial(
            PartitionedDesign, formula, panel.blocks(run, executor), run, callers_functions(formula)
        )
        self._overviews: dict[str | None, _Overview] = {}
        self._notes = remarks.on_dynamics(self._whole(None).design.specimen)

    @property
    def terms(self) -> list[str]:
        return list(self._whole(None).design.specimen.terms)

    def __getattr__(self, name: str) -> Any:
        if name in ("_story", "_samples", "_functions", "_mundlak"):
            _needs_memory("This")
        raise AttributeError(name)

    def __repr__(self) -> str:
        whole = self._whole(None)
        size = f"{counted(whole.counts.sum(), 'row')} of {counted(len(whole.counts), 'unit')}"
        blocks = counted(len(whole.within.counts), "block")
        return f"RandomSlopes: {self.formula}\n{size}, read in {blocks}"

    def _whole(self, weights: str | None) -> _Overview:
        if weights not in self._overviews:
            whole = _overview(self._make_design(weights))
            fitting.require_two_units(len(whole.counts))
            ones, slopes = np.ones(len(whole.overall.counts)), whole.design.specimen.terms[1:]
            require_variation(whole.overall, ones, whole.overall.x, slopes, between=True)
            self._overviews[weights] = whole
        return self._overviews[weights]

    def _fit(self, method: str, tuning: dict[str, Any]) -> tuple[Statistic, Record]:
        if method not in METHODS:
            _needs_memory(f"method={method!r}")
        if tuning.get("instruments") or tuning.get("penalty") == "empirical_bayes":
            _needs_memory("Estimation with instruments or empirical Bayes")
        whole = self._whole(tuning["weights"])
        if method != "pooled":
            ones = np.ones(len(whole.within.counts))
            require_variation(whole.within, ones, whole.within.x, self.terms[1:], between=False)
        estimate = partial(_block_estimator, method=method, tuning=tuning, whole=whole.within)

        def add_up(block: Any) -> tuple[np.ndarray, ...]:
            each = estimate(block).equations
            return (
                each.weights @ each.score,
                np.tensordot(each.weights, each.jacobian, 1),
                each.weights,
            )

        scores, jacobians, block_weights = zip(*whole.design.map(add_up), strict=True)
        used = np.concatenate(block_weights) > 0
        about = self._about(method, tuning, used)
        undo = np.linalg.inv(np.sum(jacobians, axis=0))
        solution = undo @ np.sum(scores, axis=0)
        undo *= len(used) * np.sqrt(about["inflation"])

        def influence(block: Any) -> np.ndarray:
            each = estimate(block).equations
            return each.weights[:, None] * (each.score - each.jacobian @ solution) @ undo.T

        def covariance(block: Any) -> np.ndarray:
            values = influence(block)
            return sandwich(values) * (len(values) / len(used)) ** 2

        statistic = coefficient_statistic(
            solution,
            np.sum(whole.design.map(covariance), axis=0),
            self.terms,
            len(used),
            lambda: np.concatenate(whole.design.map(influence)),
            notes=about["notes"],
        )
        design = whole.design
        record = remarks.record(
            self.formula,
            method,
            tuning,
            whole.counts,
            used,
            design.dropped,
            (*self._notes, *design.notes),
        )
        return statistic, record

    def _about(self, method: str, tuning: dict[str, Any], used: np.ndarray) -> dict[str, Any]:
        """The fields of an Estimator that describe the whole sample."""
        whole, inflation = self._whole(tuning["weights"]), 1.0
        if method == "mean_group":
            require_own_regressions(used, 2, len(self.terms) - 1)
            inflation = used.sum() / (used.sum() - 1)
        elif tuning.get("small_sample"):
            inflation = cluster_correction(whole.counts, len(self.terms))
        rare = (
            remarks.rarely_moving(whole.moving, len(used), self.terms[1:])
            if method == "ridge"
            else ()
        )
        return {"inflation": inflation, "notes": rare + remarks.on_units(used)}

    def _statistic(self, record: Record) -> Statistic:
        method, tuning, effect = record.method, record.tuning, record.effect
        if effect is None:
            return self._fit(method, tuning)[0]
        if getattr(effect, "income_effect", None) == "quantile":
            _needs_memory("income_effect='quantile'")
        whole, by = self._whole(tuning["weights"]), getattr(effect, "by", None)
        estimate = partial(_block_estimator, method=method, tuning=tuning, whole=whole.within)
        run: Callable[[Callable[[Any], Any]], list[Any]] = whole.design.map
        weights = whole.weights
        if method == "mean_group":
            weights = np.concatenate(run(lambda block: estimate(block).equations.weights))
        groups = grouping(by, run(lambda block: survey(block.rows, by)) if by else [], weights)
        codes_only = replace(groups, edges=())

        def contributions(block: Any) -> tuple[averages.Contributions, Any]:
            by_row = measure(effect, block)
            return averages.Contributions(
                estimate(block), Functional.of(by_row, block, codes_only)
            ), by_row

        def add_up(block: Any) -> tuple[Any, ...]:
            units, by_row = contributions(block)
            own = units.estimator.equations.weights
            kind = replace(units.estimator, equations=None, units=None)  # type: ignore[arg-type]
            return units.sums(own), units.functional.sizes(own), by_row.without_rows(), kind

        sums, sizes, words, kinds = zip(*run(add_up), strict=True)
        by_row = replace(
            words[0], notes=_one_of_each(note for each in words for note in each.notes)
        )
        question = Question.of(by_row, groups, np.sum(sizes, axis=0))
        estimator = replace(kinds[0], **self._about(method, tuning, weights > 0))
        total = averages.Sums(*(np.sum(field, axis=0) for field in zip(*sums, strict=True)))
        solution = averages.solve(total, estimator.debiased, question)
        parts = run(lambda block: solution.influence(contributions(block)[0]))
        in_group, in_everyone = (np.concatenate(each) for each in zip(*parts, strict=True))
        del parts
        return averages.as_statistic(
            solution, question, weights, (in_group, in_everyone), estimator
        )


def _one_of_each(notes: Iterable[Note]) -> tuple[Note, ...]:
    """Each block finds its own counts and ranges, so report the first of each sort as such."""
    notes = list(notes)
    sorts = Counter(note.message[:24] for note in notes)
    first = {note.message[:24]: note for note in reversed(notes)}
    return tuple(
        Note(
            f"In the first of {counted(sorts[sort], 'such block')}: {note.message}",
            note.category or DataWarning,
        )
        for sort, note in first.items()
    )
