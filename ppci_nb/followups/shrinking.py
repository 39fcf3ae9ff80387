"""Groups' estimates, shrunk toward what the other groups foretell (Fay and Herriot, 1979).

With θ̂ a group's estimate, v its variance and x a constant and its mean prediction,

    θ̂ ~ N(θ, v),   θ ~ N(xᵀβ, τ²),   so   E θ = θ̂ + v / (v + τ²) (xᵀβ̂ − θ̂).

β and τ have flat priors and are integrated out, so the intervals carry their error. A group with
no labels has v = ∞. If θ is the mean of exactly a group's N rows, their luck adds e = σ²/N to τ².
Shares differ less near 0 and 1, so τ² may be times a known h for each group, whose mean is one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from ppci_nb.arrays import Floats, Mask
from ppci_nb.errors import InputError
from ppci_nb.jax_support import require_jax

_MIN_GROUPS, _GROUPS_FOR_A_SLOPE = 4, 8
_LEAST_SHARE = 0.05
_GRID, _CHAINS, _DRAWS = 400, 4, 500


@dataclass(frozen=True, eq=False)
class GroupModel:
    """In units of the groups' spread about their centre."""

    y: Floats
    v: Floats
    e: Floats
    h: Floats
    x: Floats
    """(groups, terms)."""
    is_known: Mask
    centre: float
    scale: float

    @classmethod
    def of(
        cls,
        estimates: Floats,
        variances: Floats,
        luck: Floats,
        predictors: Floats,
        shares: Floats | None = None,
    ) -> GroupModel:
        """`predictors` is (groups, any number); as many are used as the groups can bear.

        `shares` place each group's prediction from 0 to 1 in its range, if that has two ends.
        """
        is_known = np.isfinite(estimates) & np.isfinite(variances)
        if (count := int(is_known.sum())) < _MIN_GROUPS:
            raise InputError(
                f"Shrinking needs at least {_MIN_GROUPS} groups with an estimate, to tell how much "
                f"groups differ, and there are {count}. Use the table as it is.",
                code="too-few-groups",
            )
        known = estimates[is_known]
        centre, scale = (
            float(known.mean()),
            float(np.sqrt(known.var() + variances[is_known].mean())) or 1.0,
        )
        x = np.ones((len(estimates), 1))
        for column in predictors.T[: count // _GROUPS_FOR_A_SLOPE]:
            if np.isfinite(column).all():
                left = column - x @ np.linalg.lstsq(x[is_known], column[is_known])[0]
                if left[is_known].std() > 1e-6 * max(column.std(), 1e-3 * scale):
                    x = np.column_stack([x, left / left[is_known].std()])
        y = np.where(is_known, (estimates - centre) / scale, 0.0)
        v = np.where(is_known, np.maximum(variances / scale**2, 1e-14), np.inf)
        h = np.ones(len(y))
        if shares is not None:  # As if the groups' log odds had one spread.
            p = shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
            h = (p * (1 - p)) ** 2
        return cls(y, v, luck / scale**2, h / h.mean(), x, is_known, centre, scale)

    def integrated(self) -> tuple[Floats, Floats, float]:
        """Each group's posterior mean and variance, and τ's mean, on a grid of τ."""
        taus = np.geomspace(1e-4, 20, _GRID)
        weights = softmax([self._given(tau)[0] + np.log(tau) for tau in taus])
        if weights.max() > 0.2:  # Many groups tell τ more finely than the grid does.
            near = taus[weights > 1e-12]
            taus = np.geomspace(near[0] / 1.05, near[-1] * 1.05, _GRID // 4)
            weights = softmax([self._given(tau)[0] + np.log(tau) for tau in taus])
        first, second = np.zeros((2, len(self.y)))
        for tau, weight in zip(taus[weights > 1e-9], weights[weights > 1e-9], strict=True):
            _, mean, variance = self._given(tau)
            first, second = first + weight * mean, second + weight * (variance + mean**2)
        variance = (second - first**2).clip(min=0)
        return (
            self.centre + self.scale * first,
            self.scale**2 * variance,
            float(self.scale * weights @ taus),
        )

    def sampled(self, seed: int) -> dict[str, Any]:
        """Draws of θ, β and τ, each (chain, draw, ...), by NUTS with θ integrated out."""
        require_jax("shrink('bayes')", "Use shrink().", "numpyro")
        import jax
        import numpyro
        from numpyro import distributions
        from numpyro.infer import MCMC, NUTS

        def model(x: Any, y: Any, v: Any, h: Any) -> None:
            beta = numpyro.sample("beta", distributions.Normal(0.0, 10.0).expand([x.shape[1]]))
            tau = numpyro.sample("tau", distributions.HalfNormal(5.0))
            numpyro.sample("y", distributions.Normal(x @ beta, (v + h * tau**2) ** 0.5), obs=y)

        sampler = MCMC(
            NUTS(model, target_accept_prob=0.95),
            num_warmup=_DRAWS,
            num_samples=_DRAWS,
            num_chains=_CHAINS,
            chain_method="vectorized",
            progress_bar=False,
        )
        sampler.run(
            jax.random.PRNGKey(seed),
            *(part[self.is_known] for part in (self.x, self.y, self.v + self.e, self.h)),
        )
        beta, tau = (np.asarray(sampler.get_samples(True)[name], float) for name in ("beta", "tau"))
        prior = self.h * tau[..., None] ** 2 + self.e
        own = prior / (prior + self.v)
        mean = own * self.y + (1 - own) * (beta @ self.x.T)
        noise = np.random.default_rng(seed).standard_normal(mean.shape)
        theta = mean + np.sqrt(prior * (1 - own)) * noise
        return {
            "theta": self.centre + self.scale * theta,
            "mean": self.centre + self.scale * mean.mean(axis=(0, 1)),
            "beta": self.scale * beta,
            "tau": self.scale * tau,
            "diverging": np.asarray(sampler.get_extra_fields(True)["diverging"]),
        }

    def _given(self, tau: float) -> tuple[float, Floats, Floats]:
        """The restricted log likelihood of τ, and θ's mean and variance given it."""
        prior = self.h * tau**2 + self.e
        precision = 1 / (self.v + prior)
        gram = (self.x.T * precision) @ self.x
        inverse = np.linalg.inv(gram)
        fitted = self.x @ (inverse @ (self.x.T @ (precision * self.y)))
        likelihood = np.log(precision[self.is_known]).sum() - np.linalg.slogdet(gram)[1]
        likelihood -= precision @ (self.y - fitted) ** 2
        own = prior * precision
        variance = prior * (1 - own) + (1 - own) ** 2 * np.sum(self.x @ inverse * self.x, axis=1)
        return likelihood / 2, own * self.y + (1 - own) * fitted, variance
