"""Means in many cells, such as systems or slices, each with few labels. Start at `means`."""
