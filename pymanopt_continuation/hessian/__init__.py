"""The Hessian at a point, as a matrix or as an operator."""
