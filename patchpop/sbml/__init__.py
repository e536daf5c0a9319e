"""SBML, the format that simulators of reactions share. It needs the extra `sbml`."""

from typing import Any

from patchpop.errors import InputError

ENDINGS = (".xml", ".sbml")
# An exported file keeps its end time, which SBML has no place for, in an annotation.
NAMESPACE = "urn:patchpop"


def library() -> Any:
    try:
        import libsbml
    except ImportError:
        raise InputError("SBML needs python-libsbml. Run: pip install 'patchpop[sbml]'") from None
    return libsbml
