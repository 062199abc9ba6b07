"""Each analysis, with its tables, figures, section of the report and sentences of the methods."""
