"""One call of a layer, from its arguments to the problems that a backend solves."""
