"""Helpers with no statistics in them. Any folder may import these; they import no other."""
