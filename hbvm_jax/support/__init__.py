"""What every layer needs from JAX beyond arrays: staging, batching, checks and statuses."""
