"""One self-contained page on a fit."""
