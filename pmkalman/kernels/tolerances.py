"""The thresholds that tell rounding from signal. All are relative, and both engines use them."""

# A covariance may miss symmetry or semidefiniteness by this much, on the scale of correlations.
COVARIANCE_SLACK = 1e-8
# After a noiseless observation, a variance that fell by this factor is zero.
VANISHED = 1e-11
# A noiseless, fully predictable observation may miss its prediction by this share of its size.
MISMATCH = 1e-8
# A regressor is a combination of the others if only this share of it is left over.
DEPENDENT = 1e-11
# A diffuse start is regressed out twice if it lies this many standard errors from zero.
FAR_START = 1e5
# A sum is zero if it is this small beside its terms.
CANCELLED = 1e-9
# A covariance has converged once a step changes it by no more than this.
REPEATED = 2e-15
# A diffuse start no longer matters to a state once its share of the variance is this small.
FORGOTTEN = 1e-80
# The proper variance added to a diffuse state, as a share of the noise in the outputs it drives.
PADDING = 1e-2
# The filter folds the diffuse start into P once it adds at most this many times that variance.
TAME = 1e5
# T is stable if so many squarings make it negligible: eigenvalues within 1 - 5e-13 in floats, and
# within 1 - 3e-16 in wide numbers.
SQUARINGS, WIDE_SQUARINGS = 48, 59
NEGLIGIBLE = 1e-60
# The stationary covariance is found again in wide numbers if floats may be off by this share.
DOUBLING_ERROR = 1e-9

# A step's loss is the ratio of its observation's variance to the smallest of that output. From
# these losses on, the likelihood and the smoother use wide numbers, for all steps above a harmless
# loss.
LIKELIHOOD_LOSS, SMOOTHER_LOSS, HARMLESS_LOSS = 1e6, 1e4, 1e2
# Beyond these, wide numbers lose their digits too, in the filter and in the smoother.
MOST_FILTER_LOSS, MOST_SMOOTHER_LOSS = 1e44, 1e24
# An observation also needs wide numbers if its variance is this many times that of its noise.
SHARP_OBSERVATION = 1e9
# As VANISHED, for wide numbers.
WIDE_VANISHED = 1e-52
# Wide steps find a stationary start again if its variance is this many times that of its shocks.
PERSISTENT = 1e5
# The floats of memory that a run with wide steps may take.
MOST_WIDE_WORDS = 1 << 28

# Diffuse states wait through a leading gap of this many steps. They also do if the logarithm of the
# factor by which the gap shrinks them is more than mild, or for moments more than recoverable.
LONG_WAIT, MILD_SHRINKAGE, RECOVERABLE_SHRINKAGE = 16, 2.0, 18.0

# The shortcuts leave it to the filter where less than this share of a regressor or a shock is its
# own.
SEPARABLE = 1e-6
# And where rounding in the start of Schur's recursion would move its result by this many times as
# much.
MOST_SCHUR_SENSITIVITY = 1e6

# The thresholds of the families are in units of θ, which are 1 where θ is a logarithm.
# A density that is nearly linear in θ, as that of a zero return, gets this curvature for its slope.
FLATTEST = 1e-7
# The search for a mode ends one step after a step this short. It fails after so many steps, or
# once θ has this variance.
LAST_NEWTON_STEP, MOST_NEWTON_STEPS, ENDLESS_VARIANCE = 1e-5, 200, 1e11
# A θ with this variance counts as diffuse. One over it is the least leverage that counts.
RUNAWAY_VARIANCE = 1e7
# Beside a family, particles give a noiseless Gaussian output this share of its range as noise.
NOISELESS = 1e-7
