"""From layers to inputs, and from results to layers."""
