"""The distribution on cells that every mixture presents. It sees only floats."""
