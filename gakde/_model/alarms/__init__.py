"""From a density to alarms: each row's p-value, the reasons for it, and the drift of a batch."""
