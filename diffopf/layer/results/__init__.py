"""What a call returns: its tensors, and their tables and files."""
