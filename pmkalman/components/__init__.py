"""Small constructors that return a `System`."""
