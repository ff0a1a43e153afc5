"""Turn any fountain code's clauses into a program for the kernels: precode, peel and solve."""
