"""One likelihood a file, and the MAP solver that they share."""
