"""``penalty="auto"``: for each term, a tiny penalty on it and a larger one on the others.

A ridge leans towards the units whose regressors move most, because it shrinks the others' slopes
more. A tiny penalty on all terms ends that only if each unit has rows to spare. So the terms are
split into *blocks* that one unit's rows can carry, and each block's slopes come from a ridge in
which that block alone is almost free. By the Woodbury identity all these ridges are one ridge with
its rows rescaled. Penalties are relative to the regressors' covariance, so units play no part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.errors import listed
from ...data.formulas.design import Design
from ...data.notes import Note
from ...inference.estimation.equations import scaled_inverse
from .average import Average
from .moments import UnitMoments
from .responses import Response
from .ridge import debiased_average, solve_ridges, with_constants

ON_FOCUS = 0.003
ON_OTHERS = (0.1, 10.0)
"""The penalties at ``TUNED_AT`` units, relative to a typical unit's variance. A block that is out
of focus gets the least if the others explain the part ``ENTANGLED`` of it, since its slopes would
otherwise leak into theirs. One that moves on its own gets the most, to spare their variation."""
ENTANGLED = 0.3
TUNED_AT = 500
"""The penalties fall with the root of the number of units, so that the bias stays as small a part
of the standard error."""
LINKED = (0.3, 0.6, 0.9)
"""Correlations. Terms stay in one block while it is small enough, and always above the last."""
STILL = 1e-8
"""A unit does not move if its variance is a smaller part of the mean one."""
MANY_STILL = 0.1

EachBlock = Callable[[Callable[[UnitMoments], Any]], Sequence[Any]]
"""Applies a function to the moments of each part of a panel."""


def small_penalty(units: int) -> float:
    return ON_FOCUS * np.sqrt(TUNED_AT / units)


def typical(variances: np.ndarray) -> float:
    """The median among the units that move."""
    return float(np.median(variances[variances > STILL * variances.mean()]))


@dataclass(frozen=True)
class Focus:
    blocks: list[np.ndarray]
    penalty: np.ndarray
    """(slopes, slopes): that of the one ridge that is solved."""
    least_penalty: np.ndarray
    """That of the units' own fits, against which common terms are measured."""
    relief: np.ndarray
    """For each block, its penalty when it is in focus, over its penalty in that ridge."""
    partialling: np.ndarray
    """(slopes, slopes): how much of the other terms' equations to take off a block's own, so that
    it is as if their average slopes came from the ridge with that block in focus."""

    @classmethod
    def of(cls, design: Design, pooled: np.ndarray, counts: np.ndarray, each: EachBlock) -> "Focus":
        """``pooled`` is the regressors' covariance within units. Nothing here reads the outcome."""
        shape = _typical_shape(pooled, each)
        sd = np.sqrt(np.diag(shape))
        links = np.abs(shape) / np.outer(sd, sd)
        term = design.regressors.term_of_column[1 : design.own]
        links[term == term[:, None]] = 1.0  # a category or a spline is never split
        blocks = _blocks(links, np.arange(len(shape)), (np.median(counts) - 1) / 2)
        sizes = np.concatenate(each(lambda part: _sizes(part, shape, blocks)))
        metric = np.zeros_like(shape)
        for block, size in zip(blocks, sizes.T, strict=True):
            metric[np.ix_(block, block)] = typical(size) * shape[np.ix_(block, block)]
        small = small_penalty(len(counts))
        if len(blocks) == 1:
            return cls(blocks, small * metric, small * metric, np.ones(1), 0 * metric)
        metric *= small / ON_FOCUS
        penalty = metric * _out_of_focus(shape, blocks)
        # The other terms use up some of a block's variation, so its penalty follows what is left.
        odds = np.concatenate(each(lambda part: _odds(part, penalty, blocks)))
        relief = small * np.array([typical(x) for x in odds.T])
        found = cls(blocks, penalty, ON_OTHERS[0] * metric, relief, 0 * metric)
        partialling = np.zeros_like(metric)
        for block, jacobian in zip(blocks, np.sum(each(found.jacobians), axis=0), strict=True):
            others = np.setdiff1d(np.arange(len(shape)), block)
            own, rest = (jacobian[np.ix_(x, others)] for x in (block, others))
            partialling[np.ix_(block, others)] = np.linalg.solve(rest.T, own.T).T
        return replace(found, partialling=partialling)

    def jacobians(self, moments: UnitMoments) -> np.ndarray:
        """(blocks, slopes, slopes): the sum of the units' shrinkage, with each block in focus."""
        shrinkage = solve_ridges(moments.within, np.ones(len(moments.counts)), self.penalty)[
            ..., :-1
        ]
        focused = self._rescaled(shrinkage, shrinkage)
        found = np.tile(shrinkage.sum(axis=0), (len(self.blocks), 1, 1))
        for total, block, relief in zip(found, self.blocks, self.relief, strict=True):
            for term in block:
                total -= (1 - relief) * shrinkage[:, :, term].T @ focused[:, term]
            total[block] = focused[:, block].sum(axis=0)
        return found

    def average(self, moments: UnitMoments, weights: np.ndarray) -> Average:
        solved = solve_ridges(moments.within, np.ones(len(weights)), self.penalty)
        rescaled = self._in_focus(solved, solved)
        fits = with_constants(moments, rescaled[..., -1], rescaled[..., :-1])

        def response() -> Response:
            inverse = np.linalg.inv(moments.gram + self.penalty)
            fitted = inverse
            if len(self.blocks) > 1:
                fitted = np.linalg.inv(moments.gram + self.least_penalty)
            return Response.of_slopes(moments, self._in_focus(inverse, solved), fitted)

        return debiased_average(fits, weights, response, keeps_equations=True)

    def _in_focus(self, rows: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
        """From the one ridge's ``rows`` to each block's equations, with the others solved out."""
        if len(self.blocks) == 1:
            return rows
        focused = self._rescaled(rows, shrinkage)
        leak = self.partialling @ shrinkage
        regained = np.zeros_like(self.partialling)
        for block, relief in zip(self.blocks, self.relief, strict=True):
            regained[np.ix_(block, block)] = 1 - relief
        others = leak if rows is shrinkage else self.partialling @ rows
        return focused + (regained * leak[..., : len(regained)]) @ focused - others

    def _rescaled(self, rows: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
        """Each block's ``rows`` as they would be under its own small penalty."""
        divisor = np.ones(rows.shape[:2])
        for block, relief in zip(self.blocks, self.relief, strict=True):
            if len(block) == 1:
                own = shrinkage[:, block[0], block[0]]
                divisor[:, block[0]] = own + relief * (1 - own)
        found = rows / divisor[..., None]
        for block, relief in zip(self.blocks, self.relief, strict=True):
            if len(block) > 1:
                own = shrinkage[:, block[:, None], block]
                divisors = own + relief * (np.eye(len(block)) - own)
                found[:, block] = np.linalg.solve(divisors, rows[:, block])
        return found


def on_still_units(slopes: list[str], moving: np.ndarray, units: int) -> tuple[Note, ...]:
    """``moving`` counts the units in which each term moves."""
    still = 1 - moving / units
    shown = [f"{slopes[n]} ({still[n]:.0%})" for n in np.flatnonzero(still > MANY_STILL)]
    message = (
        f"Some terms never move in many units: {listed(shown, 4)}. Those units are given the "
        "average slope of the others."
    )
    return (Note(message),) if shown else ()


def _typical_shape(pooled: np.ndarray, each: EachBlock) -> np.ndarray:
    """The covariance with every unit scaled to the same size (Tyler 1987), so that a few units
    with vast values do not set the penalty."""
    shape = pooled
    for _ in range(2 if len(pooled) > 1 else 0):

        def of_part(part: UnitMoments, last: np.ndarray = shape) -> np.ndarray:
            size = _sizes(part, last, [np.arange(len(last))])[:, 0]
            return np.einsum("i,ijk->jk", 1 / (size + STILL), part.gram)

        total = np.sum(each(of_part), axis=0)
        shape = total * len(total) / np.trace(scaled_inverse(shape) @ total)
    return shape


def _sizes(moments: UnitMoments, shape: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """(units, blocks): each unit's mean variance in a block, relative to the ``shape``."""
    inverse = np.zeros_like(shape)
    for block in blocks:
        inverse[np.ix_(block, block)] = scaled_inverse(shape[np.ix_(block, block)])
    by_term = np.einsum("ijk,jk->ij", moments.gram, inverse)
    return np.column_stack([by_term[:, block].mean(axis=1) for block in blocks])


def _out_of_focus(shape: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """For each term, the penalty on its block while another is in focus."""
    inverse = scaled_inverse(shape)
    least, most = ON_OTHERS
    found = np.empty(len(shape))
    for block in blocks:
        own = np.ix_(block, block)
        explained = 1 - len(block) / np.sum(shape[own] * inverse[own])
        found[block] = np.clip(least * (ENTANGLED / max(explained, 1e-6)) ** 2, least, most)
    return found


def _odds(moments: UnitMoments, penalty: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """(units, blocks): the variance that the other terms leave in a block, over its penalty."""
    solved = solve_ridges(moments.within, np.ones(len(moments.counts)), penalty)
    kept = np.einsum("ijj->ij", solved[..., :-1])
    by_block = np.column_stack([kept[:, block].mean(axis=1) for block in blocks])
    return by_block / (1 - by_block).clip(min=1e-12)


def _blocks(links: np.ndarray, terms: np.ndarray, most: float, step: int = 0) -> list[np.ndarray]:
    """Split these terms, at ever stronger ``links``, until each block has at most so many."""
    if len(terms) <= max(most, 1) or step == len(LINKED):
        return [terms]
    from scipy.sparse.csgraph import connected_components

    count, piece = connected_components(links[np.ix_(terms, terms)] > LINKED[step], directed=False)
    return [x for n in range(count) for x in _blocks(links, terms[piece == n], most, step + 1)]
