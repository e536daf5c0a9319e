"""SBML, the format that simulators of reactions share. It needs the extra `sbml`."""

from typing import Any

from patchpop.lazy import extra

ENDINGS = (".xml", ".sbml")
# An exported file keeps its end time, which SBML has no place for, in an annotation.
NAMESPACE = "urn:patchpop"


def library() -> Any:
    return extra("libsbml", "sbml", "SBML")
