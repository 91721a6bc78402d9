"""TNNMG and Schur-Newton, which solve convex problems from any start."""
