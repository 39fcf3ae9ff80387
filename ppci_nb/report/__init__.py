"""The result: diagnostics, text, HTML, plots and storage."""
