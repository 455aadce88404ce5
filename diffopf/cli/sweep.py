"""Solve one batch over a range of mu, beta, the budget, the mean's weight or the load scale.

Give one of those flags several values: a list such as 0.5,1,2, or FIRST:LAST:COUNT for even steps.
Without one, mu runs from 0.5 to 2, or with --two-stage beta from 0 to 0.9.

examples:
  diffopf sweep --mu 0.8:2:13 --report sweep.html
  diffopf sweep rts-gmlc --beta 0.5,0.8,0.95 --mu 0.7 --out sweep.csv
  diffopf sweep case118.m --load-scale 0.8:1.2:5
  diffopf sweep rts-gmlc-full --day 2020-07-09 --mu 0.5,0.7,1 --redispatch 10
"""

import argparse

from diffopf.cli.flags import SETTINGS, add_output_arguments, add_problem_arguments, finite, flag
from diffopf.errors import InputError

MAX_VALUES = 1000
_DEFAULTS = {"mu": "0.5:2:16", "beta": "0:0.9:4"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser, _values)
    add_output_arguments(parser)


def run(args: argparse.Namespace) -> None:
    name, values = _choose(args)
    from diffopf.cli.sweeping import sweep

    sweep(args, name, values)


def _values(text: str) -> float | list[float]:
    if ":" not in text:
        values = [finite(part) for part in text.split(",")]
        if len(values) > MAX_VALUES:
            raise argparse.ArgumentTypeError(f"expected at most {MAX_VALUES:,} values, not {len(values):,}")
        return values if len(values) > 1 else values[0]
    parts = [finite(part) for part in text.split(":")]
    if len(parts) != 3 or parts[2] % 1 or not 2 <= parts[2] <= MAX_VALUES:
        raise argparse.ArgumentTypeError(
            f"expected FIRST:LAST:COUNT such as 0.5:2:16, with COUNT from 2 to {MAX_VALUES:,}, not {text!r}"
        )
    first, last, count = parts
    return [float(f"{first + (last - first) * step / (count - 1):.12g}") for step in range(int(count))]


def _choose(args: argparse.Namespace) -> tuple[str, list[float]]:
    """The swept setting and its values. In ``args`` it is left with one value, to set the problem up."""
    usual = "beta" if args.two_stage else "mu"
    if all(getattr(args, name) is None for name in (usual, "budget")) and not _swept(args):
        setattr(args, usual, _values(_DEFAULTS[usual]))
    swept = _swept(args)
    if len(swept) != 1:
        found = f"{' and '.join(map(flag, swept))} both have" if swept else "no flag has"
        raise InputError(
            f"A sweep varies one setting, but {found} several values. Try {flag(usual)} {_DEFAULTS[usual]}."
        )
    name, values = swept[0], getattr(args, swept[0])
    if name == "load_scale" and min(values) < 0:
        raise InputError(f"--load-scale must be >= 0, but holds {min(values):g}.")
    setattr(args, name, 1.0 if name == "load_scale" else values[0])
    return name, values


def _swept(args: argparse.Namespace) -> list[str]:
    return [name for name in SETTINGS if isinstance(getattr(args, name), list)]
