"""Steps in numbers of 57 digits, for the stretches of a series where floats would lose theirs."""
