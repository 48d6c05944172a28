"""What was recorded: tables, assays, tests and files."""
