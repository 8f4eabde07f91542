"""From a checked table to a mixture."""
