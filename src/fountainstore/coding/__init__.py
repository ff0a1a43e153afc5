"""The arithmetic and the solver that every codec is built on."""
