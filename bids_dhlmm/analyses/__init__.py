"""Each analysis has a folder, with its tables, figures, section of the report and methods."""
