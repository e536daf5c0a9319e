"""The `patchpop` command."""

import sys

from patchpop.errors import PatchpopError
from patchpop.lazy import sibling


def main() -> None:
    try:
        experiments = sibling("experiments")
    except PatchpopError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    experiments.main()


if __name__ == "__main__":
    main()
