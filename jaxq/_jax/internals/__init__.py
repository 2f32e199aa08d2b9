"""Every use of JAX's semi-private parts, which move between versions. A test keeps them in this folder."""
