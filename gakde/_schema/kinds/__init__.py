"""A file for each kind of column: how it is read and written, and which fields it becomes."""
