"""This package turns a model's processes into a kernel's source and the tables that it reads."""
