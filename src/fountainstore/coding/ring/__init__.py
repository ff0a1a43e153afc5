"""The Goldbach split, ring arithmetic, and the SIMD kernel that runs a plan."""
