"""A reader per case format. powerio parses; each reader adds or refuses what powerio would lose."""
