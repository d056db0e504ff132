"""Standard deviations that change at random from step to step."""
