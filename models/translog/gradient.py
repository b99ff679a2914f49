"""The twin's log density with its gradient. ``collapsed_model`` states the same model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from .likelihood import PAIRS

_POWERS = np.array([pair.count("w") for pair in PAIRS])[:, None]


class LogDensity:
    """Up to a constant, and without the priors of the parameters that all products share."""

    def __init__(
        self, sums: Mapping[str, np.ndarray], basis: np.ndarray, pinned: np.ndarray
    ) -> None:
        self.within = np.array([sums[f"within_{pair}"][:, 0] for pair in PAIRS])
        self.between = np.array([sums[f"between_{pair}"] for pair in PAIRS])
        self.sizes, self.rows, self.log_share = (
            sums[n][:, 0] for n in ("sizes", "rows", "log_share")
        )
        self.blocks = sums["blocks"].sum(axis=0)
        self.basis = basis
        self.pinned = pinned
        # Price changes within blocks are like those of a block of size zero.
        self.price_sizes = np.append(0, self.sizes)
        self.price_counts = np.append(sums["free_within"].sum(), sums["free_blocks"].sum(axis=0))
        self.price_squares = np.append(self.within[-1].sum(), self.between[-1].sum(axis=0))

    def log_semi_elasticity(self, value: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """And its standard score. Values may have leading axes of draws."""
        centre = np.asarray(value["level"])[..., None] + value["curve"] @ self.basis.T
        sd = np.asarray(value["product_sd"])[..., None]
        score = (value["product_effect"] - self.pinned * centre) / sd**self.pinned
        return centre + sd * score, score

    def __call__(self, value: Mapping[str, Any]) -> tuple[float, dict[str, Any]]:
        log_d, score = self.log_semi_elasticity(value)
        sd = value["product_sd"]
        pinned = self.pinned
        total, gradient = self._shares(value, np.exp(log_d))
        by_log_d = gradient.pop("log_d")
        by_score = sd * by_log_d - score
        gradient["product_effect"] = by_score / sd**pinned
        by_centre = by_log_d - pinned * gradient["product_effect"]
        gradient["level"] = by_centre.sum()
        gradient["curve"] = by_centre @ self.basis
        gradient["product_sd"] = by_log_d @ score - pinned @ (by_score * score + 1) / sd
        total -= score @ score / 2 + pinned.sum() * np.log(sd)

        local = np.exp(2 * value["log_local_sd"])
        cost = np.exp(2 * value["log_cost_sd"])
        variance = local + self.price_sizes * cost
        total -= np.sum(self.price_counts * np.log(variance) + self.price_squares / variance) / 2
        excess = (self.price_squares / variance - self.price_counts) / variance
        gradient["log_local_sd"] += local * excess.sum()
        gradient["log_cost_sd"] += cost * excess @ self.price_sizes
        return total, gradient

    def _shares(self, value: Mapping[str, Any], d: np.ndarray) -> tuple[float, dict[str, Any]]:
        local_sd = np.exp(value["log_local_sd"])
        freedom = np.exp(value["log_freedom"])
        local_part = 1 / (1 + self.sizes * np.exp(2 * value["log_cost_sd"]) / local_sd**2)
        inflation = 1 + self.sizes * value["taste_sd"] ** 2
        weights = local_part**_POWERS / inflation
        yy, yp, pp, yw, pw, ww = self.within + (self.between @ weights[..., None])[..., 0]
        log_scale = value["log_noise"] + value["noise_slope"] * self.log_share
        scale = np.exp(log_scale)
        spread = (value["endogeneity_sd"] / local_sd) ** 2
        expected = value["endogeneity"] * scale / local_sd
        prior = freedom * scale**2
        # The sum of squares is a minimum over the response, whose own movement therefore drops out.
        moved = yw + d * pw
        shrink = 1 / (1 + spread * ww)
        surprise = (moved - expected * ww) * shrink
        response = expected + spread * surprise
        squares = prior + yy + d * (2 * yp + d * pp) - response * (2 * moved - response * ww)
        squares += spread * surprise**2
        power = (freedom + self.rows) / 2
        log_squares = np.log(squares)
        log_prior = np.log(prior)
        total = np.sum(
            gammaln(power) - power * log_squares + (freedom * log_prior + np.log(shrink)) / 2
        )
        total -= len(d) * gammaln(freedom / 2) + self.blocks @ np.log(inflation) / 2

        pull = -power / squares
        by_sum = pull * np.array(
            [np.ones(len(d)), 2 * d, d**2, -2 * response, -2 * response * d, response**2]
        )
        by_sum[-1] -= spread * shrink / 2
        by_log_weight = (by_sum[:, None] @ self.between)[:, 0] * weights
        by_ratio = -2 * np.sum(by_log_weight * _POWERS, axis=0) @ (1 - local_part)
        by_inflation = -(by_log_weight.sum(axis=0) + self.blocks / 2) / inflation
        by_expected = -2 * pull * surprise
        by_log_prior = pull * prior + freedom / 2
        by_log_scale = by_expected * expected + 2 * by_log_prior
        by_log_spread = -spread * (pull @ surprise**2 + ww @ shrink / 2)
        by_freedom = np.sum(digamma(power) - digamma(freedom / 2) + log_prior - log_squares) / 2
        return total, {
            "log_d": 2 * pull * d * (yp + d * pp - response * pw),
            "endogeneity": by_expected @ scale / local_sd,
            "endogeneity_sd": 2 * by_log_spread / value["endogeneity_sd"],
            "taste_sd": 2 * value["taste_sd"] * by_inflation @ self.sizes,
            "log_noise": by_log_scale.sum(),
            "noise_slope": by_log_scale @ self.log_share,
            "log_freedom": by_log_prior.sum() + freedom * by_freedom,
            "log_cost_sd": by_ratio,
            "log_local_sd": -by_ratio - by_expected @ expected - 2 * by_log_spread,
        }
