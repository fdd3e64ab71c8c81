"""R0 and Rt of a looped model, from sparse matrices and their products with vectors."""
