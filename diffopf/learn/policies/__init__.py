"""Policies: their forecasters, their risk settings and their files."""
