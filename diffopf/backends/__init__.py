"""Solvers. A backend sees numbers, never files or bus labels."""
