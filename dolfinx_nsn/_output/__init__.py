"""Files and pictures. These modules take functions and arrays, and know nothing of flows."""
