"""Expectation-maximisation, and the moves that change a mixture's size, on plain arrays."""
