"""Penalised maximisation. It sees sums, penalties and linear constraints, and no kind of data."""
