"""What acts on a run from outside: interventions, random parameters and the stop."""
