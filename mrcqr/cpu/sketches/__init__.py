"""A class for each kind of sketch. Making one draws its random numbers, and calling it sketches a matrix."""
