"""From a density to alarms: screening, calibration, p-values, their reasons, and drift."""
