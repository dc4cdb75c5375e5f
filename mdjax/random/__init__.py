"""Faster samplers with the distributions and signatures of their `jax.random` counterparts."""

from mdjax.random._gamma import beta, gamma
from mdjax.random._poisson import poisson
from mdjax.random._student_t import student_t

__all__ = ["beta", "gamma", "poisson", "student_t"]
