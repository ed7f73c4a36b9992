"""Tuners fill the pipeline's slots from pilot draws, which are independent of the final ones."""
