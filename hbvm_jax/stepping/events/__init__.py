"""Zeros of functions of the solution: events, and the surfaces on which the force jumps."""
