"""The Laplace approximation by dense algebra in JAX, and exact answers by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln
from scipy import special

from tests.reference import Joint

jax.config.update("jax_enable_x64", True)


def log_density(name, y, theta, exposure=1.0, alpha=1.0):
    mean = exposure * jnp.exp(theta)
    if name == "Poisson":
        return y * jnp.log(mean) - mean - gammaln(y + 1)
    if name == "NegativeBinomial":
        ways = gammaln(y + alpha) - gammaln(alpha) - gammaln(y + 1)
        return ways + alpha * jnp.log(alpha / (alpha + mean)) + y * jnp.log(mean / (alpha + mean))
    if name == "Binomial":
        ways = gammaln(exposure + 1.0) - gammaln(y + 1) - gammaln(exposure - y + 1)
        return ways + y * theta - exposure * jnp.logaddexp(0, theta)
    if name == "Gamma":
        return stats.gamma.logpdf(y, alpha, scale=jnp.exp(theta) / alpha)
    return stats.norm.logpdf(y, 0, jnp.exp(theta / 2))


def laplace(density, mean, root, free):
    """For θ = mean + root @ (standard normals) + free @ (flat). Differentiable through the mode."""
    loadings, proper = jnp.c_[root, free], root.shape[1]

    def cost(x):
        return 0.5 * (x[:proper] ** 2).sum() - density(mean + loadings @ x).sum()

    def newton(x, share):
        step = jnp.linalg.solve(jax.hessian(cost)(x), jax.grad(cost)(x))
        return x - share * step, None

    shares = jnp.r_[jnp.full(30, 0.2), jnp.ones(10)]
    x = jax.lax.scan(newton, jnp.zeros(loadings.shape[1]), shares)[0]
    # As for a Gaussian system, a flat prior has the density 1 / sqrt(2π).
    return -cost(x) - 0.5 * jnp.linalg.slogdet(jax.hessian(cost)(x))[1]


def on_grid(spec, density, nodes=60):
    """Points of θ for a tiny system with a proper start, and their prior mass times the density."""
    joint = Joint(spec).y
    root = np.linalg.cholesky(joint.root @ joint.root.T)
    x, w = special.roots_hermitenorm(nodes)
    grid = np.indices([nodes] * len(root)).reshape(len(root), -1).T
    theta = joint.mean + x[grid] @ root.T
    return theta, (w[grid] / w.sum()).prod(1) * np.exp(np.asarray(density(theta)).sum(1))
