"""Reads whatever holds the user's rows, and writes answers back in the same form."""
