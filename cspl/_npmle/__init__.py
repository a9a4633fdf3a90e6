"""Turnbull's estimate and the log-rank test, on arrays."""
