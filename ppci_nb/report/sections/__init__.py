"""How each check is shown: its text, plots and diagnostics, from its record alone."""
