"""A system meets its data: a row of each array for each step, past and future."""
