"""The prediction of a point from the others, without the latent scale of its own noise."""

import numpy as np
from scipy.special import ndtr, ndtri

from pmkalman.latent_scales.scaling import Scaling, Target, scalings_of
from pmkalman.numeric.passes import Moments
from pmkalman.system import System, parts_of


def noise_scaling(system: System) -> Scaling | None:
    """The first that gives independent noise a path for each output, and acts on nothing else."""
    for scaling in scalings_of(system):
        place = scaling.targets[0].place
        only_noise = (Target(place, True, tuple(range(system.n_outputs))),)
        if scaling.targets == only_noise and parts_of(system)[place].H is None:
            return scaling
    return None


def without_own_scale(
    system: System, scaling: Scaling, scores: Moments
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's normal score and log-density given the others, with its scale integrated out.

    Given the scale, its error is u / D with the variance 1 / D, of which the scaled noise is a
    part.
    """
    own = scaling.variances(parts_of(system)).value[..., 0]
    multipliers = scaling.multipliers.value[..., 0]
    base = own / multipliers**2
    values = {name: field.value[..., 0] for name, field in scaling.parameters.items()}
    with np.errstate(all="ignore"):
        error, rest = scores.mean / scores.var, np.maximum(1 / scores.var - own, 0.0)
        log_prior, log_joint, below = np.array(-np.inf), np.array(-np.inf), np.zeros(())
        for x, log_weight in scaling.scale.nodes(values, multipliers, error**2 / base):
            var = rest + base * np.exp(2 * x)
            log_prior = np.logaddexp(log_prior, log_weight)
            log_joint = np.logaddexp(
                log_joint, log_weight - 0.5 * (np.log(2 * np.pi * var) + error**2 / var)
            )
            below = below + np.exp(log_weight) * ndtr(-abs(error) / np.sqrt(var))
        return -np.sign(error) * ndtri(below / np.exp(log_prior)), log_joint - log_prior
