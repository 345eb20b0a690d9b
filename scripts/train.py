"""Train or evaluate a receiver: `python scripts/train.py fit|validate|test`, the same as `unfold fit` and so on."""

import sys

from unfold.cli import main

if __name__ == "__main__":
    sys.exit(main())
