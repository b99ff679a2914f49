"""One folder for each family of models; ``welfare`` has the economics that they share."""
