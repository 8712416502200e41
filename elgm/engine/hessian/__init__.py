"""The sparse Hessian of a program, and its reverse derivative."""
