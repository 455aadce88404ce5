"""Finding out why a member of a batch has no dispatch."""
