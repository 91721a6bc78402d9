"""Distributed vectors and block matrices, and the problems posed in them."""
