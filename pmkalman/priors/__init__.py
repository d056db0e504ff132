"""Default priors. docs/priors.md lists them."""
