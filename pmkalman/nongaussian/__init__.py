"""Plain numbers beyond the Gaussian: particles and predictions for families, and latent scales."""
