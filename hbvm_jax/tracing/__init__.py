"""What JAX's transformations demand: staged functions, checked arguments, batching."""
