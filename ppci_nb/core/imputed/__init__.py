"""Estimates from the labeled rows, corrected by the same estimate on rows with imputed labels."""
