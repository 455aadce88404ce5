"""Studies: a grid, its farms and their wind, named in one TOML file."""

from diffopf.study.loading import load_study
from diffopf.study.model import Study

__all__ = ["Study", "load_study"]
