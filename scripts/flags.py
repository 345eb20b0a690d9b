"""The flags that the measuring scripts share."""

from argparse import ArgumentParser


def add_split(parser: ArgumentParser) -> None:
    text = "validation for tuning, test for reported results"
    parser.add_argument("--split", choices=["validation", "test"], default="test", help=text)


def add_seed_and_split(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the random seed")
    add_split(parser)
