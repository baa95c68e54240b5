"""Write the expression DAGs of a file's forms as Graphviz DOT."""

from __future__ import annotations

import argparse
from pathlib import Path

from mcfc.algorithms import to_dot
from mcfc.output import write_file
from mcfc.runtime.cli import inputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    inputs.add_file(parser)
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="by default standard output")


def run(options: argparse.Namespace) -> int:
    text = to_dot(inputs.chosen_forms(options)[1])
    if options.output:
        write_file(options.output, text)
    else:
        print(text, end="")
    return 0
