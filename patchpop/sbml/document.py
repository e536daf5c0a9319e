"""This module parses an SBML file, and refuses one that libSBML would read only in part."""

import re
from collections import Counter
from typing import Any

from patchpop.errors import InputError
from patchpop.sbml import library

# This matches layouts and their styles, which tools often write wrongly and which mean nothing here.
_DRAWING = re.compile(r"<((?:[\w.-]+:)?listOfLayouts)\b(?:[^>]*/>|.*?</\1\s*>)", re.DOTALL)


def model_in(text: str) -> tuple[Any, Any]:
    """Parse the SBML `text`, and return libSBML's document and the model in it."""
    sbml = library()
    # The text is decoded already, so its own word on the encoding no longer holds.
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    if "<!DOCTYPE" in body or "<!ENTITY" in body:
        raise InputError("SBML has no DOCTYPE. Remove it.")
    # The line breaks are kept, so that errors still give the right line.
    body = _DRAWING.sub(lambda found: "\n" * found[0].count("\n"), body)
    document = sbml.readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{body}')
    for error in map(document.getError, range(document.getNumErrors())):
        # An omitted attribute is an error too, but each has an evident default.
        is_damage = error.isXML() and error.getErrorId() != sbml.MissingXMLRequiredAttribute
        if error.isFatal() or (
            error.isError() and (is_damage or error.getErrorId() in _misreadings(sbml))
        ):
            raise InputError(
                f"line {error.getLine()} is not valid SBML: {error.getShortMessage()}. Mend "
                "it, or export it again."
            )
    if document.getModel() is None or document.getLevel() < 2:
        raise InputError("it holds no model of SBML level 2 or 3. Convert it to one.")
    opening_tag = "".join(re.findall("<sbml[^>]*", body))
    if required := re.search(r"(\w+):required\s*=\s*[\"']true", opening_tag):
        prefix = required[1]
        raise InputError(
            f"it needs the SBML package {prefix}, which patchpop cannot simulate. Flatten the model first."
        )
    model = document.getModel()
    listings = (
        model.species,
        model.compartments,
        model.parameters,
        model.reactions,
        model.function_definitions,
    )
    uses = Counter(each.getId() for listing in listings for each in listing if each.getId())
    for id_, count in uses.most_common(1):
        if count > 1:
            raise InputError(f"the id {id_} is used {count} times. Give each its own.")
    return document, model


def _misreadings(sbml: Any) -> tuple[int, ...]:
    """Return the codes of the errors after which libSBML goes on without a part of the model."""
    return (
        sbml.UnrecognizedElement,
        sbml.InvalidMathElement,
        sbml.DisallowedMathMLSymbol,
        sbml.BadCsymbolDefinitionURLValue,
    )
