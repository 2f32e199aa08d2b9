"""Numerical methods that know nothing about queues: roots, Laplace inversion, quadrature and linear algebra."""
