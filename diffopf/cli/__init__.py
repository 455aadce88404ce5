"""The diffopf command."""
