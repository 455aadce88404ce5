"""Warnings that point at the user's own line."""

import warnings

from diffopf.checks.tracing import callers_level
from diffopf.errors import DiffopfWarning


def warn(message: str, category: type[DiffopfWarning] = DiffopfWarning) -> None:
    warnings.warn(message, category, stacklevel=callers_level())
