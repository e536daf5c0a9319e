"""Start the `patchpop` command, whose code is in the package `experiments`."""

import sys

from patchpop.errors import PatchpopError
from patchpop.lazy import sibling


def main() -> None:
    """Run the command line, or exit with status 2 if a user's module hides `experiments`."""
    try:
        experiments = sibling("experiments")
    except PatchpopError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    experiments.main()


if __name__ == "__main__":
    main()
