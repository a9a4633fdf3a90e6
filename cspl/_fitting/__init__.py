"""From rows, terms and a likelihood to the solver's problem, and from that to its solution."""
