"""The command language, the magic, the form and the shell. There are no statistics here."""
