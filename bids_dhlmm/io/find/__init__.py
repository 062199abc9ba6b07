"""Find datasets, their runs, and the files that go with each."""
