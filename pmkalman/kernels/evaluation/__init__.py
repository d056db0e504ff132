"""A whole call of the likelihood: from parameters to matrices, the choice of method, and back."""
