"""The ways to simulate. Each folder holds a kernel, and the code that is generated for it."""
