"""The forward and reverse passes, and their shortcuts."""
