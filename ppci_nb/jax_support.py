"""JAX has no wheel for Intel Macs, so there the package is installed without it."""

from importlib.util import find_spec

from ppci_nb.errors import InputError


def require_jax(feature: str, instead: str, *companions: str) -> None:
    if absent := [name for name in ("jax", "jaxlib", *companions) if find_spec(name) is None]:
        raise InputError(
            f"{feature} needs JAX, and {absent[0]} is not installed. {instead} Or install it with "
            "`pip install jax numpyro optax`, except on an Intel Mac, for which JAX has no wheel. "
            "On Apple silicon, use a Python built for arm64.",
            code="missing-package",
        )
