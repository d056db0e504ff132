"""The textbook filter and smoother in 260 digits. A huge variance stands for a flat prior."""

from dataclasses import dataclass

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 260
HUGE, STEP = mp.mpf(10) ** 80, mp.mpf(10) ** -30


def exact(values):
    return np.vectorize(lambda x: x if isinstance(x, mp.mpf) else mp.mpf(float(x)), [object])(
        values
    )


def sandwich(T, X):
    """T X Tᵀ for a symmetric X. Skipping the zeros of T saves most of the oracle's time."""
    rows = [[(j, x) for j, x in enumerate(row) if x] for row in T]
    half = [[mp.fdot((x, column[j]) for j, x in row) for column in X] for row in rows]
    return np.array([[mp.fdot((x, own[j]) for j, x in row) for row in rows] for own in half])


@dataclass
class Exact:
    """Constant matrices and independent noise. States are diffuse, stationary, or have the P1."""

    T: object
    Z: object
    Q: object
    h: object
    diffuse: int = 0  # the first so many states
    P1: object = None

    def __post_init__(self):
        self.T, self.Z, self.Q = (exact(np.atleast_2d(x)) for x in (self.T, self.Z, self.Q))
        self.h, k = exact(np.atleast_1d(self.h)), self.diffuse
        if self.P1 is None:
            self.P1 = exact(np.diag(np.arange(len(self.T)) < k)) * HUGE
            T, P = self.T[k:, k:], self.Q[k:, k:]
            for _ in range(70 if len(T) else 0):
                T, P = T @ T, P + T @ P @ T.T
            self.P1[k:, k:] = P
        self.P1 = exact(self.P1)

    def _filter(self, y):
        a, P, loglik, steps = exact(np.zeros(len(self.T))), self.P1, 0, []
        for row in np.reshape(y, (len(y), -1)):
            updates = []
            for z, h, seen in zip(self.Z, self.h, row):
                if not np.isnan(seen):
                    M, v = P @ z, mp.mpf(seen) - z @ a
                    F = z @ M + h
                    a, P = a + M * (v / F), P - np.outer(M, M) / F
                    loglik -= (mp.log(2 * mp.pi * F) + v * v / F) / 2
                    updates.append((z, M / F, v, F))
            steps.append((a, P, updates))
            a, P = self.T @ a, sandwich(self.T, P) + self.Q
        return loglik + self.diffuse * mp.log(HUGE) / 2, steps

    def loglik(self, y):
        return self._filter(y)[0]

    def smooth(self, y):
        """Arrays of floats by name, with a row for each step."""
        loglik, steps = self._filter(y)
        m, rows = len(self.T), []
        r, N = exact(np.zeros(m)), exact(np.zeros((m, m)))
        for a, P, updates in steps[::-1]:
            mean, var, score = a + P @ r, (P - P @ N @ P).diagonal(), np.nan
            for z, K, v, F in updates[::-1]:
                u, D, L = v / F - K @ r, 1 / F + K @ N @ K, np.eye(m) - np.outer(K, z)
                r, N, score = r + z * u, L.T @ N @ L + np.outer(z, z) / F, u / mp.sqrt(D)
            rows.append((mean, var, P.diagonal(), score, r, N.diagonal()))
            r, N = self.T.T @ r, sandwich(self.T.T, N)
        names = ("mean", "var", "filtered_var", "auxiliary", "r", "N")
        found = {name: np.array(column[::-1], float) for name, column in zip(names, zip(*rows))}
        return found | {"loglik": float(loglik)}


def value_and_gradient(build, point, y):
    """`build` makes an `Exact` from the parameters."""
    point = exact(point)
    value = build(point).loglik(y)
    moved = [build(point + step).loglik(y) for step in exact(np.eye(len(point))) * STEP]
    return float(value), np.array([(other - value) / STEP for other in moved], float)
