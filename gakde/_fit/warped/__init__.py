"""The fit of a table of any kinds of column: it chooses the codecs, and runs the adaptive fit."""
