"""Many independent series, each with its own posterior."""
