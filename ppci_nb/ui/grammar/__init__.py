"""One command language for the magic, the form and the shell.

A line is split into words (`words`), parsed into a `Command` (`parser`), bound to the user's
variables as a `Call` (`binding`), and run. Parsing and help need only the standard library.
"""
