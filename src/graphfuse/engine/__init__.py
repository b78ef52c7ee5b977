"""A graph as the kernels need it: its layout, its flows and its contractions."""
