"""The paper's genetic algorithm, and its criterion."""
