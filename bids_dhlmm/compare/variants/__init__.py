"""Ask one question under many choices, with one verdict over them all."""
