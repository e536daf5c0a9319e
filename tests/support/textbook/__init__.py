"""Textbook models, each with its ODE and its answers worked out apart from the product."""

from tests.support.textbook.communities import COMMUNITIES
from tests.support.textbook.epidemics import EPIDEMICS
from tests.support.textbook.populations import POPULATIONS
from tests.support.textbook.resources import RESOURCES

TEXTBOOK = POPULATIONS | COMMUNITIES | RESOURCES | EPIDEMICS
