"""Double precision: switched on at import, and insisted on afterwards."""

import os

import jax


def enable_double_precision() -> None:
    """Switch JAX to 64 bits, unless the environment says not to."""
    if os.environ.get("JAX_ENABLE_X64", "1").lower() not in ("0", "false", "f", "no", "n", "off"):
        jax.config.update("jax_enable_x64", True)


def require_double_precision() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "jaxq needs double precision (64-bit floats), which is switched off. Make the call inside "
            "`with jax.enable_x64(True):`, with any jit or grad around it inside too. Or switch it on for the whole "
            'process. Unset JAX_ENABLE_X64, or call jax.config.update("jax_enable_x64", True).'
        )
