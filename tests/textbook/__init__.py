"""Textbook models, each with its ODE and its answers worked out apart from the product."""

from tests.textbook.communities import COMMUNITIES
from tests.textbook.epidemics import EPIDEMICS
from tests.textbook.populations import POPULATIONS
from tests.textbook.resources import RESOURCES

TEXTBOOK = POPULATIONS | COMMUNITIES | RESOURCES | EPIDEMICS
