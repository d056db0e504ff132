"""Workloads chosen to take away the structure that pmkalman exploits."""

from dataclasses import dataclass

import numpy as np

from tests.benchmarks.workloads import WORKLOADS, Workload

_rng = np.random.default_rng(3)
_ROTATION, _DESIGN = np.linalg.qr(_rng.normal(size=(60, 60)))[0], _rng.normal(size=(5, 60))
_LOADINGS = _rng.normal(size=(10, 3))
_LAGS = abs(np.arange(10)[:, None] - np.arange(10))


@dataclass(frozen=True)
class OwnParameters(Workload):
    """`theta` has a row for each series."""

    def data(self):
        shared = Workload(**vars(self) | {"theta": self.theta.mean(axis=0)})
        return shared.data()


def _dense(theta, xp):
    Q = xp.exp(theta[1]) * (np.eye(60) + np.ones((60, 60)) / 60)
    return theta[0] * _ROTATION, _DESIGN, Q, xp.diag(xp.exp(theta[2:]))


def _correlated(theta, xp):
    scale = xp.exp(theta[2:])
    return (
        theta[0] * np.eye(3),
        _LOADINGS,
        np.eye(3),
        xp.outer(scale, scale) * xp.exp(-theta[1] * _LAGS),
    )


HARDER = {
    w.name: w
    for w in [
        Workload("dense", 300, 60, 5, np.r_[0.95, np.zeros(6)], _dense),
        OwnParameters(
            "ragged",
            100,
            2,
            1,
            np.log([0.3, 0.01, 1.0]) + 0.3 * _rng.normal(size=(200, 3)),
            WORKLOADS["panel"].matrices,
            missing=0.1,
            series=200,
        ),
        Workload("correlated", 500, 3, 10, np.r_[0.8, 0.5, np.zeros(10)], _correlated, missing=0.1),
    ]
}
