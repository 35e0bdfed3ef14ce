"""A loop of any length that can be differentiated in both modes, in a fixed amount of memory."""
