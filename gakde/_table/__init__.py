"""A table's design and its training."""
