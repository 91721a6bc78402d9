"""Numbering, layouts and assembly. Nothing here knows an energy."""
