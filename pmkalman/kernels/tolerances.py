"""The thresholds that tell rounding from signal. All are relative, and both engines use them."""

# A covariance may miss symmetry or semidefiniteness by this much, on the scale of correlations.
COVARIANCE_SLACK = 1e-8
# After a noiseless observation, a variance that fell by this factor is zero.
VANISHED = 1e-11
# A noiseless, fully predictable observation may miss its prediction by this share of its size.
MISMATCH = 1e-8
# A regressor is a combination of the others if only this share of it is left over.
DEPENDENT = 1e-11
# A sum is zero if it is this small beside its terms.
CANCELLED = 1e-9
# A covariance has converged once a step changes it by no more than this.
REPEATED = 2e-15
# A diffuse start no longer matters to a state once its share of the variance is this small.
FORGOTTEN = 1e-80
# The proper variance added to a diffuse state, as a share of the noise in the outputs it drives.
PADDING = 1e-2
# T is stable if this many squarings make it negligible: eigenvalues within 1 - 5e-13.
SQUARINGS = 48
NEGLIGIBLE = 1e-60
