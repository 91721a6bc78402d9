"""Time stepping on named arrays: the state, the scheme, its error, and the control of steps."""
