"""Effects from unit estimates: ``a' mean(A W)^-1 mean(A beta)`` of the 2023 paper, eq. 2.

With the loadings in the constant's row of A, that is the mean of ``a_i' units.around(theta)`` for
the plain debiased average theta, a form that stays stable as the row goes to zero. It needs only
sums over units, so the same code serves a bootstrap, and a panel that is read block by block.

A subgroup gets a theta of its own, from its members. The paper weights only the loadings, which
fills in each group's slopes from everyone's and so hides the differences that were asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.errors import IdentificationError
from ...data.notes import Note
from ...inference.estimation.equations import solve_each
from ...inference.estimation.statistic import Statistic, sandwich_error
from ...inference.labelled.flat import labels, unflatten
from ..welfare.functional import Functional, Question
from .average import Average

POOLED_GROUPS = Note(
    "The groups' slopes are pooled towards one mean, which mutes their differences."
)
TRACE = 1e-10


class Sums(NamedTuple):
    """Weighted sums over units, for each value of an effect; under a bootstrap, for each draw too.

    ``score - jacobian @ theta`` stacks the conditions from which theta's equations are chosen: the
    estimator's own among the group's members, then the effect's, then the estimator's for everyone.
    """

    score: np.ndarray
    jacobian: np.ndarray
    loading: np.ndarray
    size: np.ndarray
    """Of the loadings, without their signs."""
    member: np.ndarray
    scale: np.ndarray
    shared: np.ndarray


@dataclass(frozen=True)
class Contributions:
    """What some units bring to an effect."""

    average: Average
    functional: Functional
    """On the terms that are each unit's own."""
    from_common: np.ndarray | None = None
    """(units, values): what the common terms add to each unit's value."""

    @cached_property
    def shared(self) -> np.ndarray:
        return np.zeros_like(self.own) if self.from_common is None else self.from_common

    @cached_property
    def own(self) -> np.ndarray:
        return np.einsum("ivj,ij->iv", self.functional.loading, self.average.units.coef)

    @cached_property
    def kept(self) -> np.ndarray:
        return self.functional.loading @ self.average.units.shrinkage

    def sums(self, weights: np.ndarray) -> Sums:
        """``weights`` is (units,) or (draws, units)."""
        functional = self.functional
        equations = self.average.equations

        def total(array: np.ndarray, by: np.ndarray = weights) -> np.ndarray:
            return np.tensordot(by, array, 1)

        overall = total(equations.score), total(equations.jacobian)
        own = total(self.own)
        kept = total(self.kept)
        scores = []
        jacobians = []
        among = overall
        last = np.ones(len(self.own))
        for value, member in enumerate(functional.member.T):
            if self.average.debiased and not np.array_equal(member, last):
                by = weights * member
                last = member
                among = total(equations.score, by), total(equations.jacobian, by)
            scores.append(np.concatenate([among[0], own[..., [value]], overall[0]], axis=-1))
            jacobians.append(np.concatenate([among[1], kept[..., [value], :], overall[1]], axis=-2))
        others = [functional.loading, np.abs(functional.loading), functional.member]
        others += [functional.scale, self.shared]
        return Sums(np.stack(scores, axis=-2), np.stack(jacobians, axis=-3), *map(total, others))


@dataclass(frozen=True)
class Solution:
    sums: Sums
    choice: np.ndarray
    """(values, terms, conditions): the combinations of conditions that theta solves."""

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.choice @ self.sums.jacobian

    @cached_property
    def theta(self) -> np.ndarray:
        return np.linalg.solve(self.jacobian, self.choice @ self.sums.score[..., None])[..., 0]

    @cached_property
    def pull(self) -> np.ndarray:
        """(values, conditions): how the effect's total responds to each, through theta."""
        borrowed = self.sums.loading - self.sums.jacobian[:, self.theta.shape[1]]
        return (np.linalg.solve(self.jacobian.mT, borrowed[..., None]).mT @ self.choice)[:, 0]

    @property
    def ratio(self) -> np.ndarray:
        return _total(self.sums, self.theta) / self.sums.scale

    def influence(self, units: Contributions) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's effect on the total: as a member of its group, and as one of everyone."""
        equations = units.average.equations
        functional = units.functional
        terms = self.theta.shape[1]
        surprise = equations.score[:, None] - self.theta @ equations.jacobian.mT
        unexplained = units.own - np.sum(units.kept * self.theta, axis=-1)
        value = np.sum(functional.loading * self.theta, axis=-1) + unexplained + units.shared
        in_group = functional.member * np.sum(surprise * self.pull[:, :terms], axis=-1)
        in_group += value - functional.scale * self.ratio + unexplained * self.pull[:, terms]
        return in_group, np.sum(surprise * self.pull[:, terms + 1 :], axis=-1)

    def totals_under(self, sums: Sums) -> np.ndarray:
        """(draws, values), from sums under other weights."""
        score = (self.choice @ sums.score[..., None])[..., 0]
        return _total(sums, solve_each(self.choice @ sums.jacobian, score, self.jacobian))


def _total(sums: Sums, theta: np.ndarray) -> np.ndarray:
    row = theta.shape[-1]
    borrowed = np.sum((sums.loading - sums.jacobian[..., row, :]) * theta, axis=-1)
    return sums.score[..., row] + borrowed + sums.shared


def solve(sums: Sums, average: Average, question: Question) -> Solution:
    """Choose each value's equations for theta."""
    question.require_support(sums.scale)
    values, terms = sums.loading.shape
    everyone = np.eye(terms, 2 * terms + 1, terms + 1)
    members = np.eye(terms, 2 * terms + 1)
    choice = np.tile(members if average.debiased else everyone, (values, 1, 1))
    if not average.debiased:
        return Solution(sums, choice)
    overall = sums.jacobian[0, terms + 1 :]
    for value, chosen in enumerate(choice):
        row = _contrast_row(sums.loading[value], sums.size[value])
        if row is not None and not average.keeps_equations:
            chosen[row] = (
                np.eye(2 * terms + 1)[terms] * sums.member[value] / sums.loading[value, row]
            )
        relative = np.linalg.solve(overall, chosen @ sums.jacobian[value])
        if np.abs(np.linalg.eigvals(relative)).min() < 100 * TRACE:
            # Some term never moves in this group. That is harmless unless the effect needs its
            # slope, so fill the gap with a trace of everyone's equations, and see what leans on it.
            chosen += TRACE * everyone
    solution = Solution(sums, choice)
    leaning = np.abs(solution.pull[:, terms + 1 :] @ overall) > 1e-5 * sums.size
    for name in np.array(labels(question.template))[np.any(leaning & (sums.size > 0), axis=1)]:
        raise IdentificationError(f"{name} is not identified: the variable never moves there.")
    return solution


def _contrast_row(loading: np.ndarray, size: np.ndarray) -> int | None:
    """A contrast has no constant, so its loadings take the row where their mean is largest."""
    row = int(np.abs(loading).argmax())
    # Loadings that cancel across units would leave that row near zero, and the estimate wild.
    return None if size[0] > 0 or abs(loading[row]) <= size[row] / 2 else row


def as_statistic(
    solution: Solution,
    question: Question,
    weights: np.ndarray,
    influences: tuple[np.ndarray, np.ndarray],
    average: Average,
    units: Contributions | None = None,
) -> Statistic:
    """Without the ``units`` at hand, it cannot be reweighted."""
    in_group, in_everyone = influences
    edges = question.grouping.moving_edges(in_group)
    influence = weights[:, None] * (in_group + in_everyone + edges)
    influence *= np.sqrt(average.inflation) * len(weights) / solution.sums.scale
    notes = average.notes + question.notes
    if "group" in question.template.dims and average.pools_groups:
        has_constants = average.units is None or average.units.shrinkage.any()
        unlike = question.if_pooled if has_constants else question.if_one_constant
        notes += (POOLED_GROUPS, *unlike)
    if average.covariance is not None:
        notes += (Note("Unlike the coefficients' model-based errors, this error is a sandwich."),)

    def reweighted(draws: np.ndarray) -> np.ndarray:
        assert units is not None
        draws = draws * weights
        sums = units.sums(draws)
        return question.ratio(solution.totals_under(sums) + draws @ edges, sums.scale)

    return Statistic(
        unflatten(solution.ratio + question.offset, question.template),
        sandwich_error(influence),
        len(weights),
        lambda: influence,
        reweighted if units else None,
        question.description,
        notes,
        average.diagnostics,
    )


def own_part(functional: Functional, average: Average) -> Functional:
    """Without the loadings on common terms."""
    return replace(functional, loading=functional.loading[..., : average.units.coef.shape[1]])


def identified_part(average: Average, question: Question, functional: Functional) -> np.ndarray:
    """``|a_i^lambda| / |a_i|`` by unit and value: the weight a unit gets over what it should."""
    functional = own_part(functional, average)
    sums = Contributions(average, functional).sums(average.equations.weights)
    pull = solve(sums, average, question).pull
    terms = sums.loading.shape[1]
    weight = (1 + pull[:, [terms]]) * functional.loading + pull[:, terms + 1 :]
    weight += functional.member[..., None] * pull[:, :terms]
    size = np.linalg.norm(functional.loading, axis=-1)
    return np.linalg.norm(weight @ average.units.shrinkage, axis=-1) / np.where(
        size > 0, size, np.nan
    )
