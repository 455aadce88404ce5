"""Redispatch: from a plan and the wind that came to the generators' moves and their cost."""

from diffopf.layer import __getattr__ as __getattr__  # released pickles name ``RealTime`` here
