"""Speed and memory, measured beside a peer in the same run. `make bench` runs them all."""
