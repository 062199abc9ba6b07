"""Arrays in, arrays out: the estimators and the engine that they share."""
