"""A file for each check, with its statistic and its section of the report."""
