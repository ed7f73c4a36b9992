"""What jaxvr is measured against. Nothing here imports JAX, so a peer's process pays only for itself."""
