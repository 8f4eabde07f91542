"""From whatever the user holds to one checked and measured table."""
