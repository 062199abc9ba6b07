"""Hold all that exists only because it was released.

Nothing else in the package uses any of it.

``_names`` lists the old names, ``_importer`` answers for them, and the other modules hold the code
of those whose job has gone.
"""
