"""A fit's rows: read, checked, measured, and grouped into independent observations."""
