"""A user's NumPyro model, `model(rows, y=None)`, whose observed site's mean is γ."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy
from scipy.optimize import minimize

from ppci_nb.arrays import Floats, Integers
from ppci_nb.bayes.models.samplers import jit_leanly, run_nuts, run_svi, session
from ppci_nb.bayes.models.settings import Settings
from ppci_nb.data.layout import Layout
from ppci_nb.data.points import Points
from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.learners.features.training import Training
from ppci_nb.learners.regression.base import information_weights
from ppci_nb.learners.regression.draws import BLOCK_ROWS, RegressionDraws, Run
from ppci_nb.wording import Description

Model = Callable[..., Any]
_WARMUP = 500
_TRIED_STARTS = 100
_DRAWS_AT_ONCE = 100
_MAX_WHITENED = 500
_PROBED_ROWS = 7


class _Rows(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise InputError(
            f"Your model reads the column {name!r}, which it is not given."
            f"{did_you_mean(name, self)} It has {', '.join(map(repr, self)) or 'no columns'}.",
            code="unknown-column",
            option="regression",
            column=name,
        )


@dataclass(frozen=True)
class _Traced:
    """Equal when the model traces to the same program, which then need not be compiled again.

    The function's identity would not do: in a notebook, the globals that it reads may change.
    """

    program: str
    model: Model = field(compare=False)
    site: str = field(compare=False)
    names: list[str] = field(compare=False)
    unravel: Callable[[Any], dict[str, Any]] = field(compare=False)

    def rows(self, table: Any) -> _Rows:
        return _Rows(zip(self.names, table, strict=True))

    def __call__(self, position: Any, data: dict[str, Any]) -> Any:
        def weigh(message: dict[str, Any]) -> None:
            if message["type"] == "sample" and message["name"] == self.site:
                scale = message["scale"]
                message["scale"] = data["weight"] * (1.0 if scale is None else scale)

        if "root" in data:
            position = data["mode"] + data["root"] @ position
        model, arguments = _Each(self.model, weigh), (self.rows(data["table"]), data["y"])
        return potential_energy(model, arguments, {}, self.unravel(position))

    def distribution(self, latent: dict[str, Any], table: Any) -> Any:
        """The outcome's distribution at these rows."""
        model = handlers.substitute(handlers.seed(self.model, 0), latent)
        return handlers.trace(model).get_trace(self.rows(table), None)[self.site]["fn"]

    def mean(self, latent: dict[str, Any], table: Any) -> Any:
        return jnp.broadcast_to(self.distribution(latent, table).mean, table.shape[1:])


class _Each(handlers.Messenger):
    def __init__(self, model: Model, change: Callable[[dict[str, Any]], None]) -> None:
        super().__init__(model)
        self.process_message = change  # type: ignore[method-assign, assignment]


def sample(spec: Settings, training: Training, seed: int) -> RegressionDraws:
    assert callable(spec.model)
    labeled, rng = training.labeled, np.random.default_rng(seed)
    frame = training.layout.decode(labeled.points.d, labeled.points.z)
    data = {"table": frame.to_numpy(float).T, "y": labeled.y}
    data["weight"] = information_weights(labeled.weight)
    with session():
        traced, dimension = _inspect(spec.model, list(frame.columns), data)
        slope = jax.jit(jax.value_and_grad(traced))
        starts = np.array([_start(slope, data, dimension, rng) for _ in range(spec.chains)])
        _require_row_wise(traced, starts[0], data)
    if spec.sampler == "svi":
        whitened = data | _whitening(slope, data, starts[0])
        run = run_svi(traced, whitened, (spec.chains, spec.draws, dimension), rng)
        run = Run("svi", whitened["mode"] + run.positions @ whitened["root"].T, {}, run.warnings)
    else:
        run = run_nuts(
            traced,
            data,
            starts,
            draws=spec.draws,
            warmup=spec.warmup or _WARMUP,
            target_accept=spec.target_accept,
            adapt_mass=True,
            rng=rng,
        )
    return _Draws(traced, run, training.layout, data)


@contextmanager
def _blaming_model(when: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"
        raise InputError(
            f"Your model failed {when} ({cause}). {remedy}",
            code="learner-failed",
            option="regression",
        ) from error


def _inspect(model: Model, names: list[str], data: dict[str, Any]) -> tuple[_Traced, int]:
    """Find the observed site and the parameters, without computing anything."""
    found: dict[str, Any] = {}

    def look(table: Any, y: Any) -> None:
        rows = _Rows(zip(names, table, strict=True))
        sites = handlers.trace(handlers.seed(model, 0)).get_trace(rows, y).values()
        drawn = [site for site in sites if site["type"] == "sample"]
        latent = [site for site in drawn if not site["is_observed"]]
        observed = [site for site in drawn if site["value"] is y]
        if len(observed) != 1 or observed[0]["fn"].event_shape:
            raise InputError(
                "Your model must observe the outcome, unchanged and row by row, at exactly one "
                'site: numpyro.sample("y", dist.Normal(mean, sigma), obs=y). For a log scale, use '
                "dist.LogNormal.",
                code="bad-learner",
                option="regression",
            )
        refused = [site["name"] for site in latent if site["fn"].support.is_discrete]
        refused += [site["name"] for site in sites if site["type"] == "param"]
        if refused or not latent:
            raise InputError(
                "Your model's parameters must be continuous and drawn with numpyro.sample, and "
                + (f"{refused[0]!r} is not. " if refused else "it has none. ")
                + "Give each a prior; sum discrete ones out with dist.MixtureSameFamily.",
                code="bad-learner",
                option="regression",
            )
        found["site"] = observed[0]["name"]
        found["shapes"] = {
            site["name"]: biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"]))
            for site in latent
        }

    with _blaming_model("on the labeled rows", "Write it as model(rows, y=None), with jax.numpy."):
        jax.eval_shape(look, data["table"], data["y"])
        flat, unravel = ravel_pytree({name: np.zeros(s) for name, s in found["shapes"].items()})
        parts = (model, found["site"], names, unravel)
        draft = _Traced("", *parts)
        program = jax.jit(lambda *arguments: draft(*arguments)).lower(flat, data).as_text()
    return _Traced(hashlib.sha256(program.encode()).hexdigest(), *parts), len(flat)


def _start(slope: Any, data: dict[str, Any], dimension: int, rng: np.random.Generator) -> Floats:
    for attempt in range(_TRIED_STARTS):
        position = rng.uniform(-2, 2, dimension) * 0.9**attempt
        if all(np.isfinite(part).all() for part in slope(position, data)):
            return position
    raise InputError(
        "Your model gives the outcomes no finite density at any starting point. Check that every "
        "outcome lies in the likelihood's support, and rescale large columns.",
        code="learner-failed",
        option="regression",
    )


def _require_row_wise(traced: _Traced, position: Floats, data: dict[str, Any]) -> None:
    """γ is evaluated at altered rows in blocks, so each row's mean must depend on it alone."""
    remedy = (
        "The observed distribution needs a mean. Use y only in obs=y, take no statistics of the "
        "columns inside the model, and give no parameter one entry for each row."
    )

    @jax.jit
    def means(position: Any, table: Any, y: Any) -> tuple[Any, Any]:
        latent = constrain_fn(traced.model, (traced.rows(table), y), {}, traced.unravel(position))
        few = table[:, :_PROBED_ROWS]
        return traced.mean(latent, table)[: few.shape[1]], traced.mean(latent, few[:, ::-1])[::-1]

    with _blaming_model("to give the mean of other rows", remedy):
        among_all, alone = map(np.asarray, means(position, data["table"], data["y"]))
    if not np.allclose(among_all, alone, rtol=1e-7, atol=0, equal_nan=True):
        raise InputError(
            f"Your model's mean for a row depends on the other rows. {remedy}",
            code="bad-learner",
            option="regression",
        )


def _whitening(slope: Any, data: dict[str, Any], start: Floats) -> dict[str, Floats]:
    """The mode and a root of the covariance there, since SVI's steps assume unit scales."""

    def at(position: Floats) -> tuple[float, Floats]:
        with session():
            value, gradient = slope(position, data)
            return float(np.nan_to_num(value, nan=np.inf)), np.array(gradient)

    with np.errstate(all="ignore"):
        mode = minimize(at, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14}).x
    root = np.eye(len(mode))
    if len(mode) <= _MAX_WHITENED:
        steps = 1e-6 * np.maximum(np.abs(mode), 1e-2)
        rises = np.array([at(mode + step)[1] - at(mode - step)[1] for step in np.diag(steps)])
        hessian = rises / (2 * steps[:, None])
        if np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0:
            root = np.linalg.inv(np.linalg.cholesky(hessian)).T
    return {"mode": mode, "root": root}


class _Draws(RegressionDraws):
    def __init__(self, traced: _Traced, run: Run, layout: Layout, data: dict[str, Any]) -> None:
        self.run, self._layout, self._data = run, layout, data
        name, prose = getattr(traced.model, "__name__", ""), "a Bayesian model of our own"
        self.description = Description(
            f"Bayesian, your model {name}".strip(), f"{prose} ({name})" if name else prose
        )
        unit = layout.treatment.scale if layout.treatment else 1.0

        def each_draw(function: Callable[..., Any]) -> Callable[..., Any]:
            return jit_leanly(
                lambda draws, *shared: jax.lax.map(
                    lambda draw: function(draw, *shared), draws, batch_size=_DRAWS_AT_ONCE
                )
            )

        def constrained(position: Any, table: Any, y: Any) -> dict[str, Any]:
            arguments, free = (traced.rows(table), y), traced.unravel(position)
            sites = constrain_fn(traced.model, arguments, {}, free, return_deterministic=True)
            latent = {name: sites[name] for name in free}
            # A deterministic site that follows the rows is no parameter, and would fill memory.
            fewer = (traced.rows(table[:, 1:]), y[1:])
            other = constrain_fn(traced.model, fewer, {}, free, return_deterministic=True)
            derived = {k: v for k, v in sites.items() if jnp.shape(v) == jnp.shape(other[k])}
            return {"latent": latent, "all": derived}

        def slope(latent: dict[str, Any], table: Any) -> Any:
            along = jnp.zeros_like(table).at[0].set(unit)  # The treatment is the first column.
            return jax.jvp(lambda moved: traced.mean(latent, moved), (table,), (along,))[1]

        def observe(draw: tuple[dict[str, Any], Any], table: Any, y: Any) -> tuple[Any, Any]:
            distribution = traced.distribution(draw[0], table).expand(y.shape)
            return distribution.log_prob(y), distribution.sample(draw[1]).astype(float)

        with session():
            flat = run.positions.reshape(self.count, -1)
            sites = jax.device_get(each_draw(constrained)(flat, data["table"], data["y"]))
        self._latent = sites["latent"]
        self.parameters = {
            name: np.reshape(values, (*run.positions.shape[:2], *values.shape[1:])).astype(float)
            for name, values in sites["all"].items()
        }
        self._mean, self._slope = each_draw(traced.mean), each_draw(slope)
        self._observe = each_draw(observe)

    def __call__(self, points: Points) -> Floats:
        return self._evaluate(self._mean, points)

    def slope(self, points: Points) -> Floats:
        return self._evaluate(self._slope, points)

    def observe(self, rows: Integers, rng: np.random.Generator) -> tuple[Floats, Floats]:
        block = np.resize(rows, BLOCK_ROWS)
        with session():
            keys = jax.random.split(jax.random.PRNGKey(rng.integers(2**32)), self.count)
            table, y = self._data["table"][:, block], self._data["y"][block]
            fit, simulated = map(np.asarray, self._observe((self._latent, keys), table, y))
        return fit.T[: len(rows)], simulated.T[: len(rows)]

    def _evaluate(self, function: Callable[..., Any], points: Points) -> Floats:
        # Rows are repeated up to one size, so that the function is compiled once.
        block = points.take(np.resize(np.arange(len(points)), BLOCK_ROWS))
        table = self._layout.decode(block.d, block.z).to_numpy(float).T
        with session():
            return np.asarray(function(self._latent, table), dtype=float).T[: len(points)]
