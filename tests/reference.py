"""The slow, independent answer: the joint Gaussian of all states and observations."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy import linalg

import pmkalman as pk
from pmkalman._support.compat import from_groups
from pmkalman.core.arrays import INTERPRETED


@dataclass(frozen=True)
class Spec:
    """Every array but the start has a leading time axis. The start is at step 1."""

    T: np.ndarray
    Z: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    c: np.ndarray
    d: np.ndarray
    a1: np.ndarray
    P1: np.ndarray
    k: int = 0  # the first k states are diffuse

    def system(self, **changes):
        def given(array):
            return array[0] if (array == array[0]).all() else pk.TimeVarying(array)

        k, m = self.k, len(self.a1)
        known = pk.Initial.known(self.a1[k:], self.P1[k:, k:], time=1)
        arguments = {
            "transition": given(self.T),
            "design": given(self.Z),
            "state_cov": given(self.Q),
            "obs_cov": given(self.H),
            "selection": given(self.R),
            "state_intercept": given(self.c),
            "obs_intercept": given(self.d),
            "initial": pk.Initial.blocks((k, pk.Initial.diffuse()), (m - k, known)),
        }
        return pk.System(**arguments | changes)

    def but(self, **changes):
        shapes = {name: getattr(self, name).shape for name in changes if name != "k"}
        sized = {
            name: np.broadcast_to(changes[name], shape) * 1.0 for name, shape in shapes.items()
        }
        return replace(self, **changes | sized)

    def simulate(self, rng, missing=0.0):
        joint = Joint(self)
        y = joint.y.mean + joint.y.root @ rng.normal(size=joint.y.root.shape[1])
        y += joint.y.free @ rng.normal(size=self.k)
        y[rng.random(y.shape) < missing] = np.nan
        return y.reshape(self.d.shape)


def random_spec(rng, n, m, p, k=0, varying=False, dense=False, r=None):
    steps, r = n if varying else 1, r or m

    def draw(*shape):
        return np.broadcast_to(rng.normal(size=(steps, *shape)), (n, *shape))

    def cov(size):
        root = draw(size, size)
        return root @ root.swapaxes(1, 2) / size + 0.2 * np.eye(size)

    T = draw(m, m)
    P1 = cov(m)[0] * np.outer(np.arange(m) >= k, np.arange(m) >= k)
    return Spec(
        T=np.linalg.qr(T)[0] * rng.uniform(0.6, 1.0, m),
        Z=draw(p, m),
        Q=cov(r),
        H=cov(p) if dense else cov(p) * np.eye(p),
        R=np.broadcast_to(np.eye(m), (n, m, m)) if r == m else draw(m, r),
        c=draw(m),
        d=draw(p),
        a1=rng.normal(size=m) * (np.arange(m) >= k),
        P1=P1,
        k=k,
    )


@dataclass
class Affine:
    """mean + root @ (standard normals) + free @ (the diffuse start)."""

    mean: np.ndarray
    root: np.ndarray
    free: np.ndarray

    def __getitem__(self, rows):
        return Affine(self.mean[rows], self.root[rows], self.free[rows])


def _root(cov):
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.where(values > 1e-13 * values.max(), values, 0.0))


class Joint:
    def __init__(self, spec):
        (n, p, m), r, k = spec.Z.shape, spec.Q.shape[-1], spec.k
        roots = linalg.block_diag(_root(spec.P1), *map(_root, spec.Q), *map(_root, spec.H))
        start, shocks, noise = np.split(roots, [m, m + n * r])
        rows = [np.c_[spec.a1, start, np.eye(m, k)]]
        for t in range(1, n):
            shock = spec.R[t] @ shocks[t * r : (t + 1) * r]
            rows.append(spec.T[t] @ rows[-1] + np.c_[spec.c[t], shock, np.zeros((m, k))])
        x = np.concatenate(rows)
        y = linalg.block_diag(*spec.Z) @ x + np.c_[spec.d.ravel(), noise, np.zeros((n * p, k))]
        split = 1 + len(roots)
        self.x, self.y = (Affine(a[:, 0], a[:, 1:split], a[:, split:]) for a in (x, y))
        self.w, self.e = (
            Affine(np.zeros(len(a)), a, np.zeros((len(a), k))) for a in (shocks, noise)
        )
        self.n = n

    def _whiten(self, y):
        y = np.ravel(y)
        seen = self.y[~np.isnan(y)]
        # A flat prior plus a Gaussian is flat, and this keeps the covariance invertible.
        root = np.c_[seen.root, seen.free]
        U, values, Vt = np.linalg.svd(root, full_matrices=False)
        residual, free = (U / values).T @ (y[~np.isnan(y)] - seen.mean), (U / values).T @ seen.free
        return residual, free, Vt, np.log(values).sum()

    def loglik(self, y):
        if np.isnan(y).all():
            return 0.0
        residual, free, _, logdet = self._whiten(y)
        U, values, _ = np.linalg.svd(free, full_matrices=False)
        kept = values > 1e-9
        squares = ((residual - U[:, kept] @ (U[:, kept].T @ residual)) ** 2).sum()
        return (
            -0.5 * (len(residual) * np.log(2 * np.pi) + squares)
            - logdet
            - np.log(values[kept]).sum()
        )

    def given(self, target, y):
        """The mean and covariance of `target`. The data must identify the diffuse start."""
        root = np.c_[target.root, target.free]
        if np.isnan(y).all():
            return target.mean, root @ root.T
        residual, free, Vt, _ = self._whiten(y)
        slope = root @ Vt.T
        rest, effect = root - slope @ Vt, (target.free - slope @ free) @ np.linalg.pinv(free)
        return target.mean + (slope + effect) @ residual, rest @ rest.T + effect @ effect.T

    def by_step(self, target, y, lag=None):
        """Means (n, size) and covariances (n, size, size), given the data to t + lag."""
        size, moments = len(target.mean) // self.n, []
        whole = self.given(target, y) if lag is None else None
        for t in range(self.n):
            rows = slice(t * size, (t + 1) * size)
            if whole:
                moments.append((whole[0][rows], whole[1][rows, rows]))
            else:
                moments.append(self.given(target[rows], until(y, t + lag)))
        return tuple(map(np.array, zip(*moments)))


def until(y, last):
    y = np.array(y, float)
    y[last + 1 :] = np.nan
    return y


def diagonal(covs):
    return np.einsum("...ii->...i", covs)


def close(found, wanted, tolerance=1e-9):
    """Agreement on the scale of the largest entry."""
    wanted = np.asarray(wanted, float)
    scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0.0) or 1.0
    assert np.shape(found) == wanted.shape
    np.testing.assert_allclose(np.asarray(found), wanted, rtol=0, atol=tolerance * scale)


def value(tensor):
    return tensor.eval(mode=INTERPRETED)


def interpret(inputs, outputs):
    """A function of a graph with scans in it, without waiting for a compiler."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        return pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")


def posterior(**draws):
    """An idata with one chain of the given draws."""
    arrays = {
        name: (
            ("chain", "draw", *(f"{name}_{i}" for i in range(np.ndim(v) - 1))),
            np.array(v, float)[None],
        )
        for name, v in draws.items()
    }
    count = len(next(iter(draws.values())))
    return from_groups({"posterior": xr.Dataset(arrays, {"chain": [0], "draw": np.arange(count)})})


def model_of(system, observed, **options):
    with pm.Model() as model:
        pk.StateSpace("y", system, observed=observed, **options)
    return model


def loglik_at(model, **draws):
    """Of the observed variable, at untransformed values."""
    model = pm.model.transform.conditioning.remove_value_transforms(model)
    function = interpret(model.value_vars, model.logp(model["y"]))
    return function(*(draws[x.name] for x in model.value_vars))
