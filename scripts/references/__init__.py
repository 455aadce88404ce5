"""The networks of make_references.py."""
