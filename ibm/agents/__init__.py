"""Mesa models of a patch model: one of plain Python agents, and one over the compiled engine."""
