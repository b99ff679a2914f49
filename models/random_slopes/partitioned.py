"""RandomSlopes on a panel that is read a block of units at a time.

A first pass adds up each block's equations, and a second gives each unit's influence value at
their solution. Between passes nothing is held for a unit but those few numbers.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ...data.errors import OptionError, counted, listed
from ...data.formulas import callers_functions
from ...data.partitioned_design import PartitionedDesign
from ...data.partitions import PartitionedPanel
from ...inference.parallel import Executor, parallel_map
from ...inference.record import Record
from ...inference.statistic import Note, Statistic, sandwich
from ..welfare.alike import unlike_groups
from ..welfare.functional import Functional, Question
from ..welfare.measures import Measure, measure
from ..welfare.pilot import LEAST_ROWS, MOST_CELLS
from ..welfare.subgroups import grouping, survey
from . import averages, fitting, remarks
from .estimator import Estimator, coefficient_statistic
from .least_squares import FEW_MOVERS, cluster_correction, least_squares
from .model import RandomSlopes
from .moments import UnitMoments, require_variation, unit_moments
from .overview import Overview
from .ridge import debiased_average, plain_average, unit_ridge
from .unit_regressions import has_full_rank, require_own_regressions

METHODS = ("ridge", "pooled", "fixed_effects", "mean_group")
FIGURES = re.compile(r"(?<!\w)-?\d[\d.,e+-]*( rows?)?")


def _needs_memory(what: str) -> NoReturn:
    raise OptionError(
        f"{what} needs the panel in memory: use panel.load(), or a sample of the units. A "
        f"partitioned panel has fit(method=) for {listed(METHODS)}, and their effects."
    )


def _block_estimator(
    block: Any, method: str, tuning: dict[str, Any], whole: UnitMoments
) -> Estimator:
    """A block's share of the equations, with what must be common to all blocks from ``whole``."""
    moments = replace(unit_moments(block), whole=whole, rounding=whole.rounding)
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
        self._overviews: dict[str | None, Overview] = {}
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

    def _whole(self, weights: str | None) -> Overview:
        if weights not in self._overviews:
            whole = Overview.of(self._make_design(weights))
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

        total = np.sum(whole.design.map(covariance), axis=0)
        least = whole.least_errors(between=method == "pooled")
        unknown = np.append(False, np.sqrt(np.diag(total))[1:] <= least)
        statistic = coefficient_statistic(
            solution,
            np.where(unknown | unknown[:, None], np.nan, total),
            self.terms,
            len(used),
            lambda: np.concatenate(whole.design.map(influence)),
            notes=about["notes"] + remarks.unmeasured(np.array(self.terms)[unknown].tolist()),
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
        between = method == "pooled"
        slopes = self.terms[1:]
        notes: tuple[Note, ...] = ()
        if method == "ridge":
            notes = remarks.rarely_moving(whole.moving, len(used), slopes)
            if tuning["penalty"] > 0:
                spread = whole.within.spread[whole.within.x]
                notes += remarks.uneven_scales(spread, slopes, fitting.WITHOUT_A_PENALTY)
        elif method != "mean_group" and len(used) >= 2 * FEW_MOVERS:
            notes = remarks.rarely_moving(whole.movers(between), len(used), slopes, FEW_MOVERS)
        notes += remarks.on_units(used) + whole.on_periods(between)
        return {"inflation": inflation, "notes": notes}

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
        question = Question.of(_one_reading(words), groups, np.sum(sizes, axis=0))
        if by:
            question = _with_group_checks(question, effect, whole, method == "pooled")
        estimator = replace(kinds[0], **self._about(method, tuning, weights > 0))
        total = averages.Sums(*(np.sum(field, axis=0) for field in zip(*sums, strict=True)))
        solution = averages.solve(total, estimator.debiased, question)
        parts = run(lambda block: solution.influence(contributions(block)[0]))
        in_group, in_everyone = (np.concatenate(each) for each in zip(*parts, strict=True))
        del parts
        return averages.as_statistic(
            solution, question, weights, (in_group, in_everyone), estimator
        )


def _one_reading(measures: Sequence[Measure]) -> Measure:
    """Each block works out what the columns mean. Effects that mean different things cannot add."""
    readings = list(dict.fromkeys(each.description for each in measures))
    if len(readings) > 1:
        raise OptionError(
            f'Some blocks of the panel lead to "{readings[0]}" and others to "{readings[1]}" '
            "Pass logged= and outcome=, write derived columns as terms of the formula, or use "
            "panel.load()."
        )
    # Notes that differ only in their figures are one note, about each block's counts and ranges.
    sorts: dict[str, list[Note]] = {}
    for note in (note for each in measures for note in dict.fromkeys(each.notes)):
        sorts.setdefault(FIGURES.sub("", note.message), []).append(note)
    notes = []
    for alike in sorts.values():
        note = alike[0]
        if alike != [note] * len(measures):
            where = f"In {len(alike):,} of {counted(len(measures), 'block')}, of which the first"
            note = replace(note, message=f"{where}: {note.message}")
        notes.append(note)
    return replace(measures[0], notes=tuple(notes))


def _with_group_checks(question: Question, effect: Any, whole: Overview, pooled: bool) -> Question:
    """On as many units as the checks would look at in memory."""
    enough = max(MOST_CELLS // len(whole.design.specimen.terms), LEAST_ROWS)
    design = whole.design.thinned(max(int(whole.counts.sum()) // enough, 1))
    unlike = partial(unlike_groups, design, measure(effect, design), question.grouping)
    if within_units := unlike(own="slopes"):
        return replace(question, notes=question.notes + within_units)
    notes = unlike(own="constant")
    if pooled and not notes:
        notes = unlike(own="nothing")
    return replace(question, if_pooled=notes, if_one_constant=notes)
