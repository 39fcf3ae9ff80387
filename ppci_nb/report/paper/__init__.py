"""Output for a paper: tables in LaTeX and Markdown, and the text of a methods section."""
