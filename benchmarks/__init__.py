"""Speed and memory, as ratios to a peer in one run. Start with `make bench`."""
