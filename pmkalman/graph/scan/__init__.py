"""The scan engine: the filter in plain PyTensor, which JAX can run."""
