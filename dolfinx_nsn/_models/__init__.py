"""An energy with its bounds and equations, as one discrete problem."""
