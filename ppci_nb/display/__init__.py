"""What a report is built from: topics, sections, tables and figures in one style."""
