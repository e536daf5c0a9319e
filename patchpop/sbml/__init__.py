"""This package reads and writes SBML, the Systems Biology Markup Language. It needs the extra `sbml`."""

from typing import Any

from patchpop.lazy import extra

ENDINGS = (".xml", ".sbml")
# An exported file keeps its end time, which SBML has no place for, in an annotation.
NAMESPACE = "urn:patchpop"


def library() -> Any:
    """Return the module `libsbml`, or raise an error that says how to install it."""
    return extra("libsbml", "sbml", "SBML")
