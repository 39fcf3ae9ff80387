"""Columns of prose or of vectors: which they are, and how they become numbers."""
