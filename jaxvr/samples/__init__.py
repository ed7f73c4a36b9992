"""Tools for samples that the user already has."""
