"""A study's past as inputs and outcomes, hour by hour."""
