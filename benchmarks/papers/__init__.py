"""The experiments of the papers on TNNMG and Schur-Newton. See docs/papers.md.

Each section has a function that runs it and returns flat rows of numbers, and one that turns
those rows into tables and a figure.
"""
