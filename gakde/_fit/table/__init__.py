"""The fit of a table: it chooses the fields and their structure, and runs the adaptive fit."""
