"""These modules follow a system of ODEs through time. `problem.Problem` is the place to start."""
