"""Questions put to a finished fit: hidden confounding, and other sample sizes."""
