"""The questions that a fit answers: what an event did, which shock matters, what was news."""
