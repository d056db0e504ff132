"""Numba kernels: arrays in, arrays out. They know nothing of PyTensor or pandas.

Letters, for n steps, m states, p outputs and k diffuse states::

    x_t = T x_{t-1} + c + N(0, Q)      y_t = Z x_t + d + N(0, diag h)      x_1 ~ N(a1, P1)

``a, P`` are the state's mean and covariance, ``v, F`` an innovation and its variance, ``K`` the
gain, and ``r, N`` the gradient and negated Hessian in ``a`` of the log-density of later data.

A *lane* is one mean recursion. Series with the same covariances and gaps are lanes of one
filter, and each diffuse state adds a lane that tracks the effect of its unknown start.
docs/architecture.md derives the method.
"""
