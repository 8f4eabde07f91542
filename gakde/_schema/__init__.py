"""Tables of any kinds of column, and the way from their cells to the engine's rows and back."""
