"""Pictures of results. They use matplotlib's current style, so `az.style.use` applies."""
