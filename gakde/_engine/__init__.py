"""The compiled core, its memory layouts, and its threads."""
