"""Plumbing for JAX: staging, compiling, sharding, and branches and loops that keep their derivatives."""
