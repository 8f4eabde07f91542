"""The fit of a table of any kinds of column: it chooses the fields, and runs the adaptive fit."""
