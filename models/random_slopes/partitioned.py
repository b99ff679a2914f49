"""RandomSlopes on a panel that is read a block of units at a time.

A first pass adds up each block's equations, and a second gives each unit's influence value at
their solution. Between passes nothing is held for a unit but those few numbers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from ...data.errors import OptionError, counted
from ...data.formulas.design import Design
from ...data.formulas.parsing import callers_functions
from ...data.notes import Note
from ...data.out_of_core.partitioned_design import PartitionedDesign
from ...inference.estimation.statistic import RowsUsed, Statistic, sandwich
from ...inference.families.story import Story
from ...inference.posteriors.priors import Prior
from ...inference.results.record import Effect
from ...inference.running.parallel import Executor, parallel_map
from ..welfare.alike import unlike_groups
from ..welfare.functional import Functional, Question
from ..welfare.measures import Measure, measure
from ..welfare.pilot import LEAST_ROWS, MOST_CELLS
from ..welfare.subgroups import grouping, survey
from . import averages, remarks
from .average import Average
from .coefficients import coefficient_statistic
from .moments import UnitMoments, require_variation, unit_moments
from .overview import Overview
from .sample import Sample, require_two_units

CELLS_FOR_CHECKS = 1_000_000


def needs_memory(what: str) -> NoReturn:
    raise OptionError(
        f"{what} needs the panel in memory: use panel.load(), or a sample of the units. A "
        "partitioned panel has fit(method=) for ridge, pooled, fixed_effects, mean_group, and "
        "their effects."
    )


@dataclass(eq=False, repr=False)
class PartitionedStory(Story):
    """It has the rows, but no twin."""

    formula: str
    data: Any
    """A ``PartitionedPanel``, where other stories have a Dataset."""
    executor: Executor = None

    def __post_init__(self) -> None:
        run = partial(parallel_map, executor=self.executor, label="Blocks")
        blocks = self.data.blocks(run, self.executor)
        functions = callers_functions(self.formula)
        self._design = partial(PartitionedDesign, self.formula, blocks, run, functions)
        self._overviews: dict[str | None, Overview] = {}
        specimen = self.whole().design.specimen
        self.terms = list(specimen.terms)
        self.notes = remarks.on_dynamics(specimen)

    def whole(self, weights: str | None = None) -> Overview:
        if weights not in self._overviews:
            whole = Overview.of(self._design(weights))
            require_two_units(len(whole.counts))
            ones = np.ones(len(whole.overall.counts))
            slopes = whole.design.specimen.terms[1:]
            require_variation(whole.overall, ones, whole.overall.x, slopes, between=True)
            self._overviews[weights] = whole
        return self._overviews[weights]

    def part_in_memory(self, weights: str | None) -> Sample:
        """Every so many units, for checks that would take too many passes over all of them."""
        whole = self.whole(weights)
        every = int(whole.counts.sum()) * len(self.terms) // CELLS_FOR_CHECKS + 1
        return Sample.of(whole.design.thinned(every))

    @property
    def description(self) -> str:
        return self.formula

    def rows_used(self) -> RowsUsed:
        return self.rows_of(self.whole(), self.whole().counts > 0)

    def rows_of(self, whole: Overview, used: np.ndarray) -> RowsUsed:
        notes = (*self.notes, *whole.design.notes)
        return remarks.rows_of_units(whole.counts, used, whole.design.dropped, notes)

    def outline(self) -> list[str]:
        heading, size = super().outline()
        return [heading, f"{size}, read in {counted(len(self.whole().within.counts), 'block')}"]

    def default_priors(self) -> NoReturn:
        needs_memory("The twin")

    def to_pymc(self, priors: Mapping[str, Prior]) -> NoReturn:
        needs_memory("The twin")

    def on(self, data: xr.Dataset) -> NoReturn:
        needs_memory("This")


@dataclass(frozen=True)
class InBlocks:
    """An estimator, as it works on a partitioned panel."""

    whole: Overview
    between: bool
    """Whether it compares units with one another, as pooled regression does."""
    solve: Callable[[UnitMoments, np.ndarray], Average]
    """From a block's moments and weights to its share of the equations."""
    describe: Callable[[np.ndarray], tuple[float, tuple[Note, ...]]]
    """From the units that were used to the small-sample factor on variances, and any warnings."""
    leaves_units_out: bool = False

    def for_workers(self) -> Callable[[Design], Average]:
        """From a block to its equations. It leaves out the overview, which holds the executor."""
        within = self.whole.within
        solve = self.solve

        def of_block(block: Design) -> Average:
            moments = replace(unit_moments(block), whole=within, rounding=within.rounding)
            return solve(moments, block.rows.weights * block.rows.mean_weight)

        return of_block

    def about(self, used: np.ndarray) -> tuple[float, tuple[Note, ...]]:
        inflation, notes = self.describe(used)
        on_units = remarks.on_units(used * self.whole.weights)
        return inflation, notes + on_units + self.whole.on_periods(self.between)


def coefficients(story: PartitionedStory, fit: InBlocks) -> Statistic:
    whole = fit.whole
    of_block = fit.for_workers()
    if not fit.between:
        ones = np.ones(len(whole.within.counts))
        require_variation(whole.within, ones, whole.within.x, story.terms[1:], between=False)

    def add_up(block: Design) -> tuple[np.ndarray, ...]:
        each = of_block(block).equations
        jacobian = np.tensordot(each.weights, each.jacobian, 1)
        return each.weights @ each.score, jacobian, each.weights

    scores, jacobians, block_weights = zip(*whole.design.map(add_up), strict=True)
    used = np.concatenate(block_weights) > 0
    inflation, notes = fit.about(used)
    undo = np.linalg.inv(np.sum(jacobians, axis=0))
    solution = undo @ np.sum(scores, axis=0)
    undo *= len(used) * np.sqrt(inflation)

    def influence(block: Design) -> np.ndarray:
        each = of_block(block).equations
        return each.weights[:, None] * (each.score - each.jacobian @ solution) @ undo.T

    def covariance(block: Design) -> np.ndarray:
        values = influence(block)
        return sandwich(values) * (len(values) / len(used)) ** 2

    total = np.sum(whole.design.map(covariance), axis=0)
    unknown = np.append(False, np.sqrt(np.diag(total))[1:] <= whole.least_errors(fit.between))
    return coefficient_statistic(
        solution,
        np.where(unknown | unknown[:, None], np.nan, total),
        story.terms,
        len(used),
        lambda: np.concatenate(whole.design.map(influence)),
        notes=notes + remarks.unmeasured(np.array(story.terms)[unknown].tolist()),
        rows_used=story.rows_of(whole, used),
    )


def effect_in_blocks(fit: InBlocks, effect: Effect) -> Statistic:
    if getattr(effect, "income_effect", None) == "quantile":
        needs_memory("income_effect='quantile'")
    whole = fit.whole
    of_block = fit.for_workers()
    by = getattr(effect, "by", None)
    weights = whole.weights
    if fit.leaves_units_out:
        weights = np.concatenate(whole.design.map(lambda block: of_block(block).equations.weights))
    surveys = whole.design.map(lambda block: survey(block.rows, by)) if by else []
    groups = grouping(by, surveys, weights)
    codes_only = replace(groups, edges=())

    def contributions(block: Design) -> tuple[averages.Contributions, Measure]:
        by_row = measure(effect, block)
        functional = Functional.of(by_row, block, codes_only)
        return averages.Contributions(of_block(block), functional), by_row

    def add_up(block: Design) -> tuple[averages.Sums, np.ndarray, Measure, Average]:
        units, by_row = contributions(block)
        own = units.average.equations.weights
        kind = replace(units.average, equations=None, units=None, response=None)  # type: ignore[arg-type]
        return units.sums(own), units.functional.sizes(own), by_row.without_rows(), kind

    sums, sizes, words, kinds = zip(*whole.design.map(add_up), strict=True)
    question = Question.of(_one_reading(words), groups, np.sum(sizes, axis=0))
    if by:
        question = _with_group_checks(question, effect, whole, fit.between)
    inflation, notes = fit.about(weights > 0)
    average = replace(kinds[0], inflation=inflation, notes=notes)
    total = averages.Sums(*(np.sum(field, axis=0) for field in zip(*sums, strict=True)))
    solution = averages.solve(total, average, question)
    parts = whole.design.map(lambda block: solution.influence(contributions(block)[0]))
    in_group, in_everyone = (np.concatenate(each) for each in zip(*parts, strict=True))
    del parts
    return averages.as_statistic(solution, question, weights, (in_group, in_everyone), average)


def _one_reading(measures: Sequence[Measure]) -> Measure:
    """Each block works out what the columns mean. Effects that mean different things cannot add."""
    readings = list(dict.fromkeys(each.description for each in measures))
    if len(readings) > 1:
        raise OptionError(
            f'Some blocks of the panel lead to "{readings[0]}" and others to "{readings[1]}" '
            "Pass logged= and outcome=, write derived columns as terms of the formula, or use "
            "panel.load()."
        )
    # Notes of one kind and with the same facts differ only in each block's counts and ranges.
    sorts: dict[tuple[object, ...], list[Note]] = {}
    for note in (note for each in measures for note in dict.fromkeys(each.notes)):
        sorts.setdefault((type(note), *note.facts.values()), []).append(note)
    notes = []
    for alike in sorts.values():
        note = alike[0]
        if alike != [note] * len(measures):
            where = f"In {len(alike):,} of {counted(len(measures), 'block')}, of which the first"
            note = replace(note, message=f"{where}: {note.message}")
        notes.append(note)
    return replace(measures[0], notes=tuple(notes))


def _with_group_checks(
    question: Question, effect: Effect, whole: Overview, pooled: bool
) -> Question:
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
