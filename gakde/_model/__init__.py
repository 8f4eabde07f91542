"""The mixtures, their queries and their files. They know nothing of how they were fitted."""
