"""The kinds of field: what each adds to the equations of a step."""
